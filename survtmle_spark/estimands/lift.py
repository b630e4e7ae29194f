"""The relative change in the mean: ψ = E[Q(1, W)] / E[Q(0, W)] − 1."""

from survtmle_spark.tmle.estimability import SubgroupRows
from survtmle_spark.tmle.families import ARM_MEANS, against_reference
from survtmle_spark.tmle.inference import CLEARLY_NOT_ZERO
from survtmle_spark.tmle.spec import OF_ARMS, EstimandSpec
from survtmle_spark.tmle.terms import quotient


def _has_baseline(subgroup: SubgroupRows) -> str | None:
    """The mean under the reference is the denominator, so it must be clearly above 0."""
    rows = subgroup.rows
    term = ARM_MEANS.values(rows)[0]
    baseline, least = rows.weight @ term, 0.0
    if rows.outcome_range[0] < 0 or not rows.outcome[rows.arms[0].has].any():
        least = CLEARLY_NOT_ZERO * subgroup.design.variance(subgroup.at, term - baseline).std_error
    return None if baseline > least else "no baseline that is clearly above 0, which a relative change needs,"


SPEC = EstimandSpec(
    "lift",
    "Relative change (lift)",
    "Setting {exposure} to {exposed} rather than {reference} changes {mean} by {signed}",
    ("two", "levels"),
    against_reference("lift", lambda m1, m0: (m1 / m0 - 1, *quotient(m1, m0)[1:])),
    ARM_MEANS,
    scale="percentage",
    checks=(_has_baseline,),
    supports=OF_ARMS | {"per"},
)
