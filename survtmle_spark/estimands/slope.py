"""The effect of one more unit: ψ = E[(A − μ)(Y − m)] / E[(A − μ)²], with μ = E[A | W] and m = E[Y | W]."""

from collections.abc import Sequence

from survtmle_spark.estimands import ato
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.ops import Ops
from survtmle_spark.tmle.estimability import exposure_varies
from survtmle_spark.tmle.spec import OF_ARMS, SENSITIVITY, EstimandSpec, Variables
from survtmle_spark.tmle.terms import Family, Parameter, Term, quotient


def _terms(rows: Rows, ops: Ops) -> Sequence[Term]:
    if len(rows.arms) == 2:  # for an exposure of 0 and 1 it is the effect where the arms overlap
        return ato.OVERLAP.terms(rows, ops)
    surprise = rows.exposure - rows.more["mu"]
    return [Term(surprise * (rows.arms[0].q - rows.more["m"]), surprise), Term(surprise * surprise)]


def _target(rows: Rows) -> tuple[Rows, bool]:
    """With one arm, the ratio itself solves the influence curve's equation."""
    return (rows, True) if len(rows.arms) == 1 else ato.OVERLAP.target(rows)


def _parameters(given: Variables) -> list[Parameter]:
    return [
        Parameter(
            "slope", given.means(0, 1), quotient, (0,) if given.exposure.kind == "continuous" else (1, 0)
        )
    ]


PARTIALLED = Family("slope", _terms, _target, divides_by=lambda arm: False)
SPEC = EstimandSpec(
    "slope",
    "Effect of one more unit (slope)",
    "One more unit of {exposure} changes {mean} by {signed}",
    ("continuous", "two"),
    _parameters,
    PARTIALLED,
    default_for=("continuous",),
    per_unit=True,
    checks=(exposure_varies,),
    claim_for_two=ato.SPEC.claim,
    remark="That is an average over the amounts that occur. It may be steeper at some than at others.",
    estimator="Partialling out (double machine learning)",
    needs=("line",),
    supports=OF_ARMS | SENSITIVITY,
)
