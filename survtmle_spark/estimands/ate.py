"""The average treatment effect: ψ = E[Q(1, W) − Q(0, W)]."""

from survtmle_spark.tmle import paper
from survtmle_spark.tmle.families import ARM_MEANS, against_reference
from survtmle_spark.tmle.spec import OF_ARMS, SENSITIVITY, EstimandSpec
from survtmle_spark.tmle.terms import difference

SPEC = EstimandSpec(
    "ate",
    "Average treatment effect (ATE)",
    "Setting {exposure} to {exposed} rather than {reference} changes {mean} by {signed}",
    ("two", "levels"),
    against_reference("ate", difference),
    ARM_MEANS,
    default_for=("two", "levels"),
    as_in_paper=paper.target_ate,
    supports=OF_ARMS | {"per"} | SENSITIVITY,
)
