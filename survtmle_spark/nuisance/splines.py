"""A small spline basis, held as one polynomial for each piece so that any engine can evaluate it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Ops, Values, balanced_sum

_ALONG = np.array([0.125, 0.375, 0.625, 0.875])  # four points of a piece fix its cubic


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
