"""An outcome as the user asks for it: a column, perhaps capped, or the ratio of two columns' means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError
from survtmle_spark.nuisance.responses import Coded, Response
from survtmle_spark.numeric.arrays import Array, quantiles
from survtmle_spark.numeric.ops import Ops, Values
from survtmle_spark.tmle.estimability import SubgroupRows
from survtmle_spark.tmle.inference import CLEARLY_NOT_ZERO, Interval, Joint, wald_interval
from survtmle_spark.tmle.spec import EstimandSpec, Variables
from survtmle_spark.tmle.terms import Combine, Parameter, chained, quotient
from survtmle_spark.warning import WarningKind

_ROUNDING = 1e-10  # of a ratio
UNSTABLE_RATIO = WarningKind(
    "unstable_ratio",
    "In an arm, the mean of a ratio metric's denominator is within three standard errors of 0.",
    "The denominator of {name!r} is not clearly above 0 in every arm, so the interval may not hold.",
    "Estimate the effects on the two columns by themselves, or merge small subgroups.",
)
# Every row that the driver holds, with the number of the table's rows that it stands for.
Held = Callable[[], tuple[pd.DataFrame, Array]]


@dataclass(frozen=True)
class Outcome:
    response: Response
    quantiles: tuple[float, ...] = ()
    winsorize: float | None = None  # the quantile at which it is to be capped
    notes: tuple[str, ...] = ()
    uncapped: Response | None = None  # once `response` has been capped

    @property
    def features(self) -> set[str]:
        """Those that an estimand of it must support."""
        return {"winsorize"} if self.winsorize else set()

    def parameters(self, spec: EstimandSpec, given: Variables) -> list[Parameter]:
        # A cap would hide the quantiles above it, and they need no protection from outliers.
        if self.uncapped and "quantiles" in spec.roles:
            given = replace(given, outcome=self.uncapped)
        return spec.parameters(given)

    def settled(self, held: Held) -> Outcome:
        """With what only drawn rows can tell."""
        if self.winsorize is None:
            return self
        capped, note = _capped(self.response, self.winsorize, held)
        return replace(self, response=capped, uncapped=self.response, notes=(note,))


@dataclass(frozen=True, kw_only=True)
class RatioOutcome(Outcome):
    """A ratio metric. In each arm it is the ratio of two means, and not the mean of each row's ratio."""

    per: Response

    @property
    def features(self) -> set[str]:
        return super().features | {"per"}

    def parameters(self, spec: EstimandSpec, given: Variables) -> list[Parameter]:
        return [self._of_ratios(each) for each in spec.parameters(given)]

    def settled(self, held: Held) -> Outcome:
        found = super().settled(held)
        if self.winsorize is None or self.per.binary:
            return found
        # With only its numerator capped, the ratio would fall in the arm that has more of both.
        per, note = _capped(self.per, self.winsorize, held)
        per = replace(per, name=f"{per.name}, capped at {per.range[1]!r}")
        return replace(self, response=found.response, per=per, notes=(*found.notes, note))

    def _of_ratios(self, plain: Parameter) -> Parameter:
        def has_denominator(subgroup: SubgroupRows) -> str | None:
            rows = subgroup.rows_of(self.per.name)
            if all(rows.weight @ (rows.arms[arm].has * rows.outcome) > 0 for arm in plain.arms):
                return None
            return f"an arm in which {self.per.name!r} does not add up to more than 0"

        name = f"{self.response.name} / {self.per.columns[0].measure.name}"
        of_ratios = partial(chained, inner=quotient, size=2)
        return replace(
            plain,
            means=tuple(each for mean in plain.means for each in (mean, replace(mean, response=self.per))),
            combine=of_ratios(plain.combine),
            sides=plain.sides and (of_ratios(plain.sides[0]), of_ratios(plain.sides[1])),
            parts={**plain.parts, "quantity": name},
            outcome=name,
            checks=(has_denominator,),
            interval=partial(_ratio_interval, of_ratios(plain.combine), name),
        )


def _ratio_interval(combine: Combine, name: str, joint: Joint) -> Interval:
    (value, error), tops, bottoms = joint.of(combine), joint.means[::2], joint.means[1::2]
    # Where every row has the same ratio, such as a flat price, rounding must not pass for an effect.
    error = max(np.hypot(error, joint.bias_margin), _ROUNDING * np.abs(tops / bottoms).max())
    unstable = (bottoms**2 < CLEARLY_NOT_ZERO**2 * np.diag(joint.covariance)[1::2]).any()
    found = wald_interval(value, float(error), joint.critical_value)
    return replace(found, warnings=(UNSTABLE_RATIO(name=name),) if unstable else ())


def _capped(plain: Response, share: float, held: Held) -> tuple[Response, str]:
    """The response winsorized at one cap for all arms, and a note that says so."""
    (frame, weight), name, low = held(), plain.columns[0].measure.name, plain.range[0]
    seen = ~np.isnan(values := plain.on(frame))
    cap = float(quantiles(values[seen], weight[seen], [share])[0])
    if cap <= low:
        raise DataError(
            f"`winsorize`: {100 * share:g}% of {name!r} is at its least value, {low:g}, so the cap would "
            "leave nothing to compare. Cap it at a higher quantile, or not at all."
        )

    def of_row(coded: Coded, ops: Ops) -> Values:
        value = plain.of_row(coded, ops)
        return ops.where(value > cap, cap, value)

    note = f"For its mean, {name} was capped at {cap:.6g}, its {100 * share:g}% quantile (winsorized)."
    return replace(plain, of_row=of_row, range=(low, cap)), note
