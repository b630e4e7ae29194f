"""The doses at which a curve is given, and the spline on which it is projected."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survtmle_spark.nuisance.splines import Spline
from survtmle_spark.numeric.arrays import Array, quantiles
from survtmle_spark.numeric.ops import NUMPY

_TAIL = 0.02  # of the rows at each end. They are far apart, and would bend the curve where the others are
_MOST_PIECES = 20
_EVEN_SHARE = 1 / 3  # of the knots. The others follow the rows
_ANCHORS = 4


@dataclass(frozen=True)
class DoseCurve:
    """The outcome's regression is predicted at a few anchors, and blended between them by the spline."""

    spline: Spline
    at_doses: Array  # the basis, by dose
    anchors: Array
    blend: Array  # the spline's coefficients, by anchor
    gram: Array  # E[b(A) b(A)ᵀ]
    step: Array  # the coefficients that targeting adds to the blend

    def solve(self, sums: Array) -> Array:
        """The coefficients of a projection. What no row can tell stays 0."""
        return sums @ np.linalg.pinv(self.gram, 1e-10, hermitian=True)


def curve_for(a: Array, weight: Array, doses: Sequence[float], rows: float) -> DoseCurve:
    """The estimate will rest on `rows` rows. More rows get more knots, since a smaller bias would show."""
    weight = weight / weight.sum()
    knots, degree = _knots(a, weight, doses, int(np.clip(round(rows**0.2), 2, _MOST_PIECES)))
    spline = Spline.over(knots, degree)
    steps = np.linspace(0, len(knots) - 1, min(_ANCHORS, len(knots)))
    anchors = np.interp(steps, np.arange(len(knots)), knots)
    gram = spline.gram(spline.locate(a, NUMPY), weight)
    at_doses = np.array([spline.basis_at(dose) for dose in doses])
    return DoseCurve(spline, at_doses, anchors, spline.blend(anchors), gram, np.zeros(len(gram)))


def _knots(a: Array, weight: Array, doses: Sequence[float], pieces: int) -> tuple[Array, int]:
    """The knots and the degree. A dose in a tail gets a further piece."""
    values, index = np.unique(a, return_inverse=True)
    mass = np.bincount(index, weight)
    below, above = (
        min(_TAIL, mass[beyond].sum() / 2) for beyond in (values < min(doses), values > max(doses))
    )
    first, low, high, last = quantiles(values, mass, [below, _TAIL, 1 - _TAIL, 1 - above])
    inner = (values >= low) & (values <= high)
    if inner.sum() < 3:
        first, last = low, high = values[[0, -1]]
        inner[:] = True
    if inner.sum() <= pieces + 3:  # so few values can each have a mean of their own
        return np.unique([first, *values[inner], last]), 1
    values, mass = values[inner], mass[inner]
    ranks = mass.cumsum() - mass / 2
    way = (1 - _EVEN_SHARE) * (ranks - ranks[0]) / np.ptp(ranks) + _EVEN_SHARE * (values - low) / (high - low)
    between = np.interp(np.arange(1, pieces) / pieces, way, values)
    return np.unique([first, low, *between, high, last]), 3
