"""The average effect on the exposed: ψ = E[Q(1, W) − Q(0, W) | A = 1]."""

from survtmle_spark.tmle.families import ON_THE_EXPOSED
from survtmle_spark.tmle.spec import OF_ARMS, SENSITIVITY, EstimandSpec, single
from survtmle_spark.tmle.terms import quotient

SPEC = EstimandSpec(
    "att",
    "Average effect on the exposed (ATT)",
    "Among rows where {exposure} is {exposed}, setting {exposure} to {exposed} rather than {reference} "
    "changes {mean} by {signed}",
    ("two",),
    single("att", (0, 1), quotient),
    ON_THE_EXPOSED,
    supports=OF_ARMS | SENSITIVITY,
)
