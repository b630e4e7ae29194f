"""The average treatment effect: ψ = E[Q(1, W) − Q(0, W)]."""

from survtmle_spark.tmle import paper
from survtmle_spark.tmle.families import ARM_MEANS, against_reference
from survtmle_spark.tmle.spec import SWITCH, EstimandSpec

SPEC = EstimandSpec(
    "ate",
    "Average treatment effect",
    f"S{SWITCH} changes {{mean}} by {{signed}}",
    ("two", "levels"),
    against_reference("ate", lambda exposed, unexposed: (exposed - unexposed, 1.0, -1.0)),
    ARM_MEANS,
    default_for=("two", "levels"),
    as_in_paper=paper.target_ate,
    since="0.1",
)
