"""One exposure, seen in one way, with the estimands that share its nuisance models."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd

from survtmle_spark.nuisance.exposures.base import Exposure
from survtmle_spark.nuisance.exposures.continuous import Continuous, settled
from survtmle_spark.nuisance.fitting import Fits, NuisanceFit, Regressions
from survtmle_spark.nuisance.responses import Response
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Drawn
from survtmle_spark.tmle.outcomes import Outcome
from survtmle_spark.tmle.spec import EstimandSpec, Variables
from survtmle_spark.tmle.terms import Parameter

_ARRAYS_PER_REGRESSION = 12  # its predictions and terms, under the main and the comparison fits


@dataclass(frozen=True)
class Question:
    coding: Coding  # of the column whose values are the arms: the exposure, or its instrument
    exposure: Exposure
    asked: Sequence[tuple[Outcome, Sequence[EstimandSpec]]]  # each outcome, with its estimands
    roles: Mapping[str, Sequence[Response]]
    by_default: bool = False  # whether the user named no estimand

    @cached_property
    def parameters(self) -> list[tuple[EstimandSpec, Parameter]]:
        """In the order of the results. Those of one horizon come together, and so share their targeting."""
        found = [
            (spec, replace(parameter, outcome=parameter.outcome or outcome.response.name))
            for outcome, specs in self.asked
            for spec in specs
            for parameter in outcome.parameters(
                spec, Variables(self.exposure, outcome.response, self.roles, self.coding, outcome.quantiles)
            )
        ]
        return sorted(found, key=lambda each: each[1].parts.get("horizon", 0))

    @property
    def cause(self) -> Coding:
        """The column whose effect is estimated."""
        return self.roles["exposure"][0].columns[0] if "instrument" in self.roles else self.coding

    @property
    def regressions(self) -> Regressions:
        """Every response that some parameter needs, once."""
        responses = {
            each.response.name: each.response for _, asked in self.parameters for each in asked.means
        }
        return Regressions(self.coding, self.exposure, tuple(responses.values()))

    def arrays_per_row(self, subgroups: bool) -> int:
        """About how many arrays an evaluated row has an entry in: predictions, terms and influence."""
        # A shift or a dose has predictions and terms of its own.
        each = (5 if subgroups else 3) + 5 * (self.exposure.kind == "continuous")
        regressions = self.exposure.predicted_outcomes * len(self.regressions.responses)
        return _ARRAYS_PER_REGRESSION * regressions + each * len(self.parameters)


def settle_questions(
    questions: Sequence[Question],
    plan: Plan,
    first: Callable[[], tuple[Drawn, Array]],
    held: Callable[[], tuple[Drawn, Array]],
    rows: float,
) -> list[Question]:
    """The questions with what only drawn rows can tell, such as an exposure's deciles or an outcome's cap.

    `first` gives about n rows and `held` all that the driver has, each with the weights of the draw. The
    estimates will rest on `rows` rows.
    """

    def own_weight(drawn: Drawn) -> Array:
        return drawn.frame[plan.weight.name].to_numpy() if plan.weight else np.ones(len(drawn.u))

    @cache
    def weighted() -> tuple[pd.DataFrame, Array]:
        drawn, weight = held()
        return drawn.frame, weight * own_weight(drawn)

    def settle(question: Question) -> Question:
        if isinstance(question.exposure, Continuous):
            drawn, weight = first()
            copies = mean(own_weight(drawn), weight) if plan.weight and plan.weight.role == "frequency" else 1
            exposure = settled(
                question.exposure, question.coding, drawn, weight * own_weight(drawn), rows * copies
            )
            question = replace(question, exposure=exposure)
        return replace(
            question, asked=[(outcome.settled(weighted), specs) for outcome, specs in question.asked]
        )

    return [settle(each) for each in questions]


def unadjusted_fits(question: Question, fits: Fits) -> Fits:
    """Models that ignore the covariates, for the plain comparison of the arms. Empty if it has none."""
    if question.exposure.kind not in ("two", "levels") or any(spec.on_fit for spec, _ in question.parameters):
        return {}
    return {name: _constant(fit) for name, fit in fits.items()}


def _constant(fit: NuisanceFit) -> NuisanceFit:
    rows, predicted = fit.rows, fit.main.predicted
    seen = rows.weight * (rows.observed > 0)
    shares = [rows.weight @ arm.has for arm in rows.arms]
    base = next(share for arm, share in enumerate(shares) if f"g{arm}" not in predicted)
    values = {"observed": seen.sum()}
    for at, arm in enumerate(rows.arms):
        values |= {f"q{at}": mean(rows.outcome, seen * arm.has), f"g{at}": shares[at] / (shares[at] + base)}
    constants = {
        name: replace(each, values=np.broadcast_to(values[name], len(seen)))
        for name, each in predicted.items()
    }
    bounds = replace(fit.main.bounds, arms=(0.0,) * len(shares))
    return replace(fit, main=replace(fit.main, predicted=constants, bounds=bounds), comparisons={})
