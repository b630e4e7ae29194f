"""The mean outcome if all were exposed: ψ = E[Q(1, W)]."""

from survtmle_spark.tmle.families import ARM_MEANS
from survtmle_spark.tmle.spec import OF_ARMS, EstimandSpec, single
from survtmle_spark.tmle.terms import identity

SPEC = EstimandSpec(
    "mean_exposed",
    "Mean if all were exposed",
    "If {exposure} were {exposed} in every row, {mean} would be {value}",
    ("two",),
    single("mean_exposed", (1,), identity),
    ARM_MEANS,
    scale="mean",
    supports=OF_ARMS | {"per"},
)
