"""The change in the mean if every exposure moved by δ: ψ = E[Q(A + δ, W)] − E[Y]."""

from dataclasses import replace
from typing import cast

import numpy as np

from survtmle_spark.nuisance.exposures.continuous import Continuous
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Ops
from survtmle_spark.tmle.estimability import exposure_varies
from survtmle_spark.tmle.spec import ANY_TABLE, SENSITIVITY, EstimandSpec, Variables
from survtmle_spark.tmle.terms import Family, Parameter, Term, identity

_ROWS_FOR_BENDS = 200  # with fewer, so many curves would fit the noise and narrow the interval


def _terms(rows: Rows, ops: Ops) -> list[Term]:
    """The ratio is p(A − δ | W) / p(A | W)."""
    more = rows.more
    return [Term(more[f"change{at}"], more[f"ratio{at}"] - 1) for at in range(len(more["shifts"]))]


def _target(rows: Rows) -> tuple[Rows, bool]:
    """Least squares of the residuals on a few curves in A and μ. An error of Q along those needs no density.

    The ratios gain what that step adds to the influence curve, so they move each curve as the shift does.
    """
    a, q, more = rows.exposure, rows.arms[0].q, dict(rows.more)
    centre, weight = rows.weight @ a, rows.weight * rows.observed
    unit = rows.weight @ np.abs(a - centre)
    mu = (more["mu"] - centre) / unit

    def curves(amount: Array) -> Array:
        at = (amount - centre) / unit
        bends = [at * np.tanh(mu), *(np.tanh(at - middle) for middle in (-1, 0, 1))] if bent else []
        return np.array([np.ones(len(at)), at, mu, *bends])

    bent = np.count_nonzero(weight) >= _ROWS_FOR_BENDS
    own = curves(a)
    inverse = np.linalg.pinv((own * weight) @ own.T, 1e-10, hermitian=True)
    step = inverse @ (own @ (weight * (rows.outcome - q)))
    for at, shift in enumerate(more["shifts"]):
        moved, ratio = curves(a + shift) - own, more[f"ratio{at}"]
        more[f"change{at}"] = more[f"change{at}"] + step @ moved
        more[f"ratio{at}"] = ratio + inverse @ (moved @ rows.weight - own @ (weight * (ratio - 1))) @ own
    return replace(rows.with_q([q + step @ own]), more=more), True


def _parameters(given: Variables) -> list[Parameter]:
    return [
        Parameter(f"shift[{shift:+.15g}]", given.means(at), identity, (0,), {"shift": shift})
        for at, shift in enumerate(cast(Continuous, given.exposure).shifts)
    ]


SPEC = EstimandSpec(
    "shift",
    "Effect of a shift",
    "Moving {exposure} by {shift:+,.15g} in every row changes {mean} by {signed}",
    ("continuous",),
    _parameters,
    Family("shift", _terms, _target, divides_by=lambda arm: False),
    needs_reference=False,
    checks=(exposure_varies,),
    needs=("shifts",),
    supports=ANY_TABLE | {"event"} | SENSITIVITY,
)
