"""The relative change in the mean: ψ = E[Q(1, W)] / E[Q(0, W)] − 1."""

from survtmle_spark.tmle.families import ARM_MEANS, against_reference
from survtmle_spark.tmle.spec import OF_ARMS, EstimandSpec
from survtmle_spark.tmle.terms import quotient

SPEC = EstimandSpec(
    "lift",
    "Relative change (lift)",
    "Setting {exposure} to {exposed} rather than {reference} changes {mean} by {signed}",
    ("two", "levels"),
    against_reference("lift", lambda m1, m0: (m1 / m0 - 1, *quotient(m1, m0)[1:])),
    ARM_MEANS,
    scale="percentage",
    baseline=lambda rows: ARM_MEANS.values(rows)[0],
    supports=OF_ARMS | {"per"},
)
