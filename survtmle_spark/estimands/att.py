"""The average effect on the exposed: ψ = E[Q(1, W) − Q(0, W) | A = 1]."""

from survtmle_spark.tmle.families import ON_THE_EXPOSED
from survtmle_spark.tmle.spec import SWITCH, EstimandSpec
from survtmle_spark.tmle.terms import Parameter, quotient

SPEC = EstimandSpec(
    "att",
    "Average effect on the exposed",
    f"Among rows where {{exposure}} is {{exposed}}, s{SWITCH} changes {{mean}} by {{signed}}",
    ("two",),
    lambda exposure: [Parameter("att", (0, 1), quotient)],
    ON_THE_EXPOSED,
    since="0.1",
)
