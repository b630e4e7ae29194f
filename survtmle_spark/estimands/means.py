"""The mean outcome under each level of the exposure: ψ = E[Q(k, W)]."""

from survtmle_spark.tmle.families import ARM_MEANS
from survtmle_spark.tmle.spec import OF_ARMS, EstimandSpec, Variables
from survtmle_spark.tmle.terms import Parameter, identity


def _parameters(given: Variables) -> list[Parameter]:
    return [
        Parameter(f"mean[{level}]", given.means(arm), identity, (arm,), {"level": level})
        for arm, level in enumerate(given.exposure.labels)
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
    supports=OF_ARMS | {"per"},
)
