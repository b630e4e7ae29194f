"""The average effect on the unexposed: ψ = E[Q(1, W) − Q(0, W) | A = 0]."""

from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.ops import Ops
from survtmle_spark.tmle.spec import OF_ARMS, SENSITIVITY, EstimandSpec, single
from survtmle_spark.tmle.targeting import in_each_arm
from survtmle_spark.tmle.terms import Family, Term, quotient


def _terms(rows: Rows, ops: Ops) -> list[Term]:
    (unexposed, exposed), among = rows.arms, 1 - rows.exposure
    clever = ops.where(exposed.has, unexposed.g / exposed.g, -1.0)
    return [Term(among * (exposed.q - unexposed.q), clever), Term(among)]


SPEC = EstimandSpec(
    "atc",
    "Average effect on the unexposed (ATC)",
    "Among rows where {exposure} is {reference}, setting {exposure} to {exposed} rather than "
    "{reference} would change {mean} by {signed}",
    ("two",),
    single("atc", (0, 1), quotient),
    Family(
        "unexposed",
        _terms,
        in_each_arm(lambda rows: [(1.0, 1.0), (rows.arms[0].g, 1 / rows.arms[1].g)]),
        divides_by=lambda arm: arm == 1,
    ),
    supports=OF_ARMS | SENSITIVITY,
)
