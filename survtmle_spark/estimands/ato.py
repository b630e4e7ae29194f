"""The effect where the arms overlap: each row's effect, weighted by g (1 − g)."""

from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.ops import Ops
from survtmle_spark.tmle.spec import OF_ARMS, SENSITIVITY, EstimandSpec, single
from survtmle_spark.tmle.targeting import in_each_arm
from survtmle_spark.tmle.terms import Family, Term, quotient


def _terms(rows: Rows, ops: Ops) -> list[Term]:
    """E[(A − g)(Y − E[Y | W])] and E[(A − g)²]. Nothing is divided by g, so it needs no bound."""
    unexposed, exposed = rows.arms
    surprise = rows.exposure - exposed.unbounded_g
    return [Term(surprise * surprise * (exposed.q - unexposed.q), surprise), Term(surprise * surprise)]


OVERLAP = Family(
    "overlap",
    _terms,
    in_each_arm(lambda rows: [(1.0, 1 - arm.unbounded_g) for arm in rows.arms]),
    divides_by=lambda arm: False,
)
SPEC = EstimandSpec(
    "ato",
    "Average effect where the arms overlap (ATO)",
    "Among rows that could well have gone either way, setting {exposure} to {exposed} rather than "
    "{reference} changes {mean} by {signed}",
    ("two",),
    single("ato", (0, 1), quotient),
    OVERLAP,
    supports=OF_ARMS | SENSITIVITY,
)
