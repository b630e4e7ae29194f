"""Non-parametric variable importance, the effect per unit: ψ = E[A (Q(A, W) − Q(0, W))] / E[A²]."""

from survtmle_spark.estimands import att
from survtmle_spark.tmle import paper
from survtmle_spark.tmle.families import ON_THE_EXPOSED
from survtmle_spark.tmle.spec import OF_ARMS, SENSITIVITY, EstimandSpec, single
from survtmle_spark.tmle.terms import quotient

SPEC = EstimandSpec(
    "npvi",
    "Effect per unit of exposure (NPVI)",
    "Each unit of {exposure}, counted from {reference}, changes {mean} by {signed}",
    ("dosed", "two"),
    single("npvi", (0, 1), quotient),
    ON_THE_EXPOSED,
    default_for=("dosed",),
    per_unit=True,
    claim_for_two=att.SPEC.claim,
    remark="That is the slope of the straight line that best fits the effect.",
    as_in_paper=paper.target_npvi,
    supports=OF_ARMS | SENSITIVITY,
)
