"""The mean outcome if none were exposed: ψ = E[Q(0, W)]."""

from survtmle_spark.tmle.families import ARM_MEANS
from survtmle_spark.tmle.spec import OF_ARMS, EstimandSpec, single
from survtmle_spark.tmle.terms import identity

SPEC = EstimandSpec(
    "mean_unexposed",
    "Mean if none were exposed",
    "If {exposure} were {reference} in every row, {mean} would be {value}",
    ("two",),
    single("mean_unexposed", (0,), identity),
    ARM_MEANS,
    scale="mean",
    supports=OF_ARMS | {"per"},
)
