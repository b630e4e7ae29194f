"""One exposure, seen in one way, with the estimands that share its nuisance models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from survtmle_spark.nuisance.exposures.base import Exposure
from survtmle_spark.nuisance.exposures.continuous import Continuous
from survtmle_spark.nuisance.exposures.settling import settled
from survtmle_spark.nuisance.fitting import Regressions
from survtmle_spark.nuisance.responses import Response
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Drawn
from survtmle_spark.tmle.spec import EstimandSpec, Variables
from survtmle_spark.tmle.terms import Parameter


@dataclass(frozen=True)
class Question:
    coding: Coding  # of the exposure's column
    exposure: Exposure
    asked: Sequence[tuple[EstimandSpec, Response]]  # each estimand with each of its outcomes
    roles: Mapping[str, Sequence[Response]]

    @cached_property
    def parameters(self) -> list[tuple[EstimandSpec, Parameter]]:
        """In the order of the results."""
        return [
            (spec, replace(parameter, outcome=parameter.outcome or outcome.name))
            for spec, outcome in self.asked
            for parameter in spec.parameters(Variables(self.exposure, outcome, self.roles))
        ]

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
        return 12 * len(self.exposure.labels) * len(self.regressions.responses) + each * len(self.parameters)

    def settled(self, drawn: Drawn, weight: Array, rows: float) -> "Question":
        """With what only drawn rows can tell, such as the deciles. The estimate will rest on `rows` rows."""
        if not isinstance(self.exposure, Continuous):
            return self
        return replace(self, exposure=settled(self.exposure, self.coding, drawn, weight, rows))


def settle_questions(
    questions: Sequence[Question], plan: Plan, drawn: Drawn, weight: Array, rows: float
) -> list[Question]:
    """`weight` is that of the draw, and the table's own weights are applied here."""
    if plan.weight:
        own = drawn.frame[plan.weight.name].to_numpy()
        rows, weight = rows * (mean(own, weight) if plan.weight.role == "frequency" else 1), weight * own
    return [each.settled(drawn, weight, rows) for each in questions]
