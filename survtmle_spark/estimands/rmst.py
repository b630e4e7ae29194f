"""The change in the restricted mean survival time, E[min(T, τ)]."""

from survtmle_spark.tmle.families import ARM_MEANS, against_reference
from survtmle_spark.tmle.spec import OF_ARMS, EstimandSpec
from survtmle_spark.tmle.terms import difference

SPEC = EstimandSpec(
    "rmst",
    "Change in restricted mean survival time (RMST)",
    "Setting {exposure} to {exposed} rather than {reference} changes {quantity} by {signed}",
    ("two", "levels"),
    against_reference("rmst", difference),
    ARM_MEANS,
    roles=("exposure", "outcome", "event"),
    supports=OF_ARMS,
    of_time="restricted mean",
)
