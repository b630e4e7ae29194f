"""The mean outcome if none were exposed: ψ = E[Q(0, W)]."""

from survtmle_spark.tmle.families import ARM_MEANS
from survtmle_spark.tmle.spec import EstimandSpec
from survtmle_spark.tmle.terms import Parameter

SPEC = EstimandSpec(
    "mean_unexposed",
    "Mean if none were exposed",
    "If {exposure} were {reference} in every row, {mean} would be {value}",
    ("two",),
    lambda exposure: [Parameter("mean_unexposed", (0,), lambda mean: (mean, 1.0))],
    ARM_MEANS,
    scale="mean",
    since="0.1",
)
