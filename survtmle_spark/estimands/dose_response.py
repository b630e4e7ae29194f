"""The mean if every exposure were a: the curve E[Q(a, W)], projected on a spline and read at each dose.

The projection is that of Kennedy, Ma, McHugh and Small's pseudo-outcome, with the ratio p(A) / p(A | W).
Q is itself made a spline in a, so its projection is Q at the dose, and each row's term holds its own share
of the average over W.
"""

from dataclasses import replace
from typing import cast

from survtmle_spark.nuisance.curves import DoseCurve
from survtmle_spark.nuisance.exposures.continuous import Continuous
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.ops import NUMPY, Ops, balanced_sum
from survtmle_spark.tmle.estimability import exposure_varies
from survtmle_spark.tmle.spec import ANY_TABLE, EstimandSpec, Variables
from survtmle_spark.tmle.terms import Family, Parameter, Term, identity


def _terms(rows: Rows, ops: Ops) -> list[Term]:
    """Before targeting, the plug-ins lack a constant. As surrogates they need none."""
    curve: DoseCurve = rows.more["curve"]
    spot = curve.spline.locate(rows.exposure, ops)
    ratio, terms = rows.more["ratio"] * spot.inside, []
    for basis in curve.at_doses:
        blended = [
            share * rows.more[f"anchor{at}"] for at, share in enumerate((curve.blend @ basis).tolist())
        ]
        kernel = curve.spline.value(curve.solve(basis), spot, ops)
        terms.append(Term(balanced_sum(blended) + float(curve.step @ basis), kernel * ratio))
    return terms


def _target(rows: Rows) -> tuple[Rows, bool]:
    """Least squares of the blend's residuals on the spline, weighted by the ratio."""
    curve: DoseCurve = rows.more["curve"]
    spline, weight = curve.spline, rows.weight * rows.observed * rows.more["ratio"]
    spot = spline.locate(rows.exposure, NUMPY)
    q = sum(spline.value(each, spot, NUMPY) * rows.more[f"anchor{at}"] for at, each in enumerate(curve.blend))
    curve = replace(curve, gram=spline.gram(spot, weight))
    curve = replace(curve, step=curve.solve(spline.sums(spot, weight * (rows.outcome - q))))
    moved = rows.with_q([q + spline.value(curve.step, spot, NUMPY)])
    return replace(moved, more={**rows.more, "curve": curve}), True


def _parameters(given: Variables) -> list[Parameter]:
    return [
        Parameter(f"mean[{label}]", given.means(at), identity, (0,), {"level": label, "dose": dose})
        for at, (label, dose) in enumerate(cast(Continuous, given.exposure).doses)
    ]


SPEC = EstimandSpec(
    "dose_response",
    "Mean at one dose",
    "If {exposure} were {exposed} in every row, {mean} would be {value}",
    ("continuous",),
    _parameters,
    Family("curve", _terms, _target, divides_by=lambda arm: False),
    scale="mean",
    needs_reference=False,
    checks=(exposure_varies,),
    remark="That is read from a smooth curve of the mean against the dose.",
    needs=("curve",),
    supports=ANY_TABLE | {"event"},
)
