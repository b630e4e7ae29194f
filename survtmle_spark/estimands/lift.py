"""The relative change in the mean: ψ = E[Q(1, W)] / E[Q(0, W)] − 1."""

import numpy as np

from survtmle_spark.nuisance.rows import Arm, Rows
from survtmle_spark.tmle.families import ARM_MEANS, against_reference
from survtmle_spark.tmle.spec import OF_ARMS, EstimandSpec
from survtmle_spark.tmle.terms import quotient

_CLEARLY = 3.0  # standard errors. Nearer to 0, a denominator leaves the ratio with no normal interval


def _not_positive(rows: Rows, arm: Arm) -> str | None:
    if arm is not rows.arms[0]:
        return None
    term = ARM_MEANS.values(rows)[0]
    mean, drawn = rows.weight @ term, rows.weight * (term - rows.weight @ term)
    never_negative = rows.outcome_range[0] >= 0 and rows.outcome[arm.has].any()
    if mean > (0.0 if never_negative else _CLEARLY * np.linalg.norm(drawn)):
        return None
    return "with a mean outcome clearly above 0, which a relative change needs,"


SPEC = EstimandSpec(
    "lift",
    "Relative change (lift)",
    "Setting {exposure} to {exposed} rather than {reference} changes {mean} by {signed}",
    ("two", "levels"),
    against_reference("lift", lambda m1, m0: (m1 / m0 - 1, *quotient(m1, m0)[1:])),
    ARM_MEANS,
    scale="percentage",
    why_not_estimable=_not_positive,
    supports=OF_ARMS | {"per"},
)
