"""The mean outcome under each level of the exposure: ψ = E[Q(k, W)]."""

from survtmle_spark.nuisance.exposures.base import Exposure
from survtmle_spark.tmle.families import ARM_MEANS
from survtmle_spark.tmle.spec import EstimandSpec
from survtmle_spark.tmle.terms import Parameter


def _parameters(exposure: Exposure) -> list[Parameter]:
    return [
        Parameter(f"mean[{level}]", (arm,), lambda mean: (mean, 1.0), (arm,), {"level": level})
        for arm, level in enumerate(exposure.labels)
    ]


SPEC = EstimandSpec(
    "means",
    "Mean under one level",
    "If {exposure} were {exposed} in every row, {mean} would be {value}",
    ("two", "levels"),
    _parameters,
    ARM_MEANS,
    scale="mean",
    needs_reference=False,
)
