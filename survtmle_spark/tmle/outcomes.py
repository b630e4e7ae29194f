"""An outcome as the user asks for it: a column, perhaps capped, or the ratio of two columns' means."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError
from survtmle_spark.nuisance.responses import Coded, Response
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array, quantiles
from survtmle_spark.numeric.ops import NUMPY, Ops, Values
from survtmle_spark.tmle.spec import EstimandSpec, Variables
from survtmle_spark.tmle.terms import Parameter, chained, quotient

# Every row that the driver holds, with the number of the table's rows that it stands for.
Held = Callable[[], tuple[pd.DataFrame, Array]]


@dataclass(frozen=True)
class Outcome:
    response: Response
    quantiles: tuple[float, ...] = ()
    winsorize: float | None = None  # the quantile at which it is to be capped
    notes: tuple[str, ...] = ()

    @property
    def features(self) -> set[str]:
        """Those that an estimand of it must support."""
        return {"winsorize"} if self.winsorize else set()

    def parameters(self, spec: EstimandSpec, given: Variables) -> list[Parameter]:
        return spec.parameters(given)

    def settled(self, held: Held) -> Outcome:
        """With what only drawn rows can tell."""
        if self.winsorize is None:
            return self
        (frame, weight), plain = held(), self.response
        values = plain.of_row(plain.coded(frame), NUMPY)
        seen, low = ~np.isnan(values), plain.range[0]
        cap = float(quantiles(values[seen], weight[seen], [self.winsorize])[0])
        if cap <= low:
            raise DataError(
                f"`winsorize`: {100 * self.winsorize:g}% of {plain.name!r} is at its least value, {low:g}, "
                "so "
                "the cap would leave nothing to compare. Cap it at a higher quantile, or not at all."
            )

        def capped(coded: Coded, ops: Ops) -> Values:
            value = plain.of_row(coded, ops)
            return ops.where(value > cap, cap, value)

        note = f"{plain.name} was capped at {cap:.6g}, its {100 * self.winsorize:g}% quantile (winsorized)."
        return replace(self, response=replace(plain, of_row=capped, range=(low, cap)), notes=(note,))


@dataclass(frozen=True, kw_only=True)
class RatioOutcome(Outcome):
    """A ratio metric. In each arm it is the ratio of two means, and not the mean of each row's ratio."""

    per: Response

    @property
    def features(self) -> set[str]:
        return super().features | {"per"}

    def parameters(self, spec: EstimandSpec, given: Variables) -> list[Parameter]:
        return [self._of_ratios(each) for each in spec.parameters(given)]

    def _of_ratios(self, plain: Parameter) -> Parameter:
        def lacks(rows_of: Callable[[str], Rows]) -> str | None:
            rows = rows_of(self.per.name)
            if all(rows.weight @ (rows.arms[arm].has * rows.outcome) > 0 for arm in plain.arms):
                return None
            return f"an arm in which {self.per.name!r} does not add up to more than 0"

        name = f"{self.response.name} / {self.per.columns[0].measure.name}"
        return replace(
            plain,
            means=tuple(each for mean in plain.means for each in (mean, replace(mean, response=self.per))),
            combine=chained(plain.combine, quotient, 2),
            sides=plain.sides
            and (chained(plain.sides[0], quotient, 2), chained(plain.sides[1], quotient, 2)),
            parts={**plain.parts, "quantity": name},
            outcome=name,
            why_not_estimable=lacks,
        )
