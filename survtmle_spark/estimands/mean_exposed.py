"""The mean outcome if all were exposed: ψ = E[Q(1, W)]."""

from survtmle_spark.tmle.families import ARM_MEANS
from survtmle_spark.tmle.spec import EstimandSpec
from survtmle_spark.tmle.terms import Parameter

SPEC = EstimandSpec(
    "mean_exposed",
    "Mean if all were exposed",
    "If {exposure} were {exposed} in every row, {mean} would be {value}",
    ("two",),
    lambda exposure: [Parameter("mean_exposed", (1,), lambda mean: (mean, 1.0))],
    ARM_MEANS,
    scale="mean",
    since="0.1",
)
