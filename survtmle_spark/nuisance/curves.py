"""The spline on which a dose-response curve is projected.

It is held as one polynomial for each piece, so that any engine can evaluate it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from survtmle_spark.numeric.arrays import Array, quantiles
from survtmle_spark.numeric.ops import NUMPY, Ops, Values, balanced_sum

_ALONG = np.array([0.125, 0.375, 0.625, 0.875])  # four points of a piece fix its cubic
_TAIL = 0.02  # of the rows at each end. They are far apart, and would bend the curve where the others are
_MOST_PIECES = 20
_EVEN_SHARE = 1 / 3  # of the knots. The others follow the rows
_ANCHORS = 4


@dataclass(frozen=True)
class Spot:
    """Where each row lies among the knots."""

    piece: Values
    along: Values  # from 0 to 1
    inside: Values  # 0 beyond the outer knots, and else 1


@dataclass(frozen=True)
class Spline:
    knots: Array
    polynomials: Array  # by basis function, piece, and power of `along`

    @staticmethod
    def over(knots: Array, degree: int) -> Spline:
        size = len(knots) - 1 + degree
        values = BSpline(np.pad(knots, degree, mode="edge"), np.eye(size), degree)(_points(knots))
        return Spline(knots, np.moveaxis(values, 2, 0) @ np.linalg.inv(np.vander(_ALONG, increasing=True)).T)

    def locate(self, values: Values, ops: Ops) -> Spot:
        knots = self.knots.tolist()
        passed = balanced_sum([ops.where(values >= knot, 1.0, 0.0) for knot in knots[:-1]])
        piece = ops.settle({"piece": ops.index(passed - 1, len(knots) - 1)})["piece"]
        along = (values - ops.pick(piece, knots)) / ops.pick(piece, np.diff(knots).tolist())
        inside = ops.where((values >= knots[0]) & (values <= knots[-1]), 1.0, 0.0)
        return Spot(piece, **ops.settle({"along": ops.clip(along, 0.0, 1.0), "inside": inside}))

    def value(self, coefficients: Array, spot: Spot, ops: Ops) -> Values:
        total: Values = 0.0
        for by_piece in np.tensordot(coefficients, self.polynomials, 1).T[::-1]:
            total = total * spot.along + ops.pick(spot.piece, by_piece.tolist())
        return total

    def basis_at(self, value: float) -> Array:
        """Beyond the outer knots it goes straight on."""
        piece = np.clip(np.searchsorted(self.knots, value) - 1, 0, len(self.knots) - 2)
        along = (value - self.knots[piece]) / np.diff(self.knots)[piece]
        edge = np.clip(along, 0, 1)
        slopes = np.array([0, 1, 2 * edge, 3 * edge**2])
        return self.polynomials[:, piece] @ (edge ** np.arange(4) + (along - edge) * slopes)

    def sums(self, spot: Spot, values: Array) -> Array:
        """Σ values · b."""
        return np.tensordot(self.polynomials, self._moments(spot, values, 4), 2)

    def gram(self, spot: Spot, weight: Array) -> Array:
        """Σ weight · b bᵀ."""
        moments = self._moments(spot, weight, 7)[:, np.add.outer(np.arange(4), np.arange(4))]
        return np.einsum("ipa,pab,jpb->ij", self.polynomials, moments, self.polynomials, optimize=True)

    def blend(self, anchors: Array) -> Array:
        """For each anchor, the coefficients of the spline nearest to its share in a broken line."""
        points = _points(self.knots).ravel()
        shares = np.column_stack([np.interp(points, anchors, each) for each in np.eye(len(anchors))])
        return np.linalg.lstsq(np.array([self.basis_at(each) for each in points]), shares, rcond=None)[0].T

    def _moments(self, spot: Spot, values: Array, powers: int) -> Array:
        found, values = [], values * spot.inside
        for _ in range(powers):
            found.append(np.bincount(spot.piece, values, len(self.knots) - 1))
            values *= spot.along
        return np.column_stack(found)


def _points(knots: Array) -> Array:
    return knots[:-1, None] + np.outer(np.diff(knots), _ALONG)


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
