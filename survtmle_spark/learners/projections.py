"""Projection pursuit: the few linear combinations of the columns along which a smooth target curves.

A sum of curves and products of single columns cannot follow a function of many columns' sum. Given that sum
as one more column, it can.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from survtmle_spark.learners.features import unused_name
from survtmle_spark.learners.lookups import STEPS, Lookup, Projection, Stepped
from survtmle_spark.numeric.arrays import Array

_SEARCHED_ROWS = 20_000
_SEARCHES = 5
_ITERATIONS = 8
_DEGREE = 9  # of the polynomials that serve as curves during the search
_LEAST_GAIN = 2e-3  # of the target's variance, for a projection to be worth evaluating on every row
_LEAST_SHARE = 2e-4  # of a direction's squared length, for a column to be kept in it
_ONE_COLUMN = 0.98  # a direction with this share of its squared length in one column is just that column


@dataclass(frozen=True)
class _Ridge:
    """A fitted curve of one direction, which may be multiplied by a function of one column."""

    direction: Array
    multiplier: int | None  # that column
    left: Array  # the residuals


def find_projections(columns: Mapping[str, Stepped], target: Array) -> tuple[dict[str, Projection], set[str]]:
    """Also names the columns and projections that were seen to act through a product."""
    at = slice(None, None, len(target) // _SEARCHED_ROWS + 1)
    scores = {name: score for name, each in columns.items() if (score := _scores(each, target)) is not None}
    projections: dict[str, Projection] = {}
    names, paired = list(scores), set[str]()
    if len(names) < 2:
        return projections, paired
    x = np.array([scores[name][columns[name].index[at]] for name in names])
    for ridge in _Pursuit(x).ridges(target[at] - target[at].mean()):
        shares = ridge.direction**2 / (ridge.direction @ ridge.direction)
        name = names[shares.argmax()]
        if shares.max() < _ONE_COLUMN:
            name = unused_name("projection", {*columns, *projections})
            kept = np.flatnonzero(shares > _LEAST_SHARE)
            tables = {names[each]: ridge.direction[each] * scores[names[each]] for each in kept}
            projections[name] = _projection(tables, columns)
        if ridge.multiplier is not None:
            paired |= {name, names[ridge.multiplier]}
    return projections, paired


def _scores(column: Stepped, target: Array) -> Array | None:
    """A standardised number for each step or category, or None if all the rows would get the same one."""
    rows = np.bincount(column.index, minlength=column.size)
    means = np.bincount(column.index, target - target.mean(), column.size) / np.maximum(rows, 1)
    table = np.arange(column.size) if column.ordered or column.size == 2 else means
    if not np.ptp(table[rows > 0]):
        return None
    centred = table - np.average(table, weights=rows)
    return centred / np.sqrt(np.average(centred**2, weights=rows))


def _projection(tables: Mapping[str, Array], columns: Mapping[str, Stepped]) -> Projection:
    """The sum of these tables, scaled so that the rows span the steps of a grid."""
    values = np.sum([table[columns[name].index] for name, table in tables.items()], axis=0)
    scale = STEPS / np.ptp(values)
    linear = {name: table * scale for name, table in tables.items() if columns[name].ordered}
    return Projection(
        float(sum(table[0] for table in linear.values()) - values.min() * scale),
        {name: float(table[1] - table[0]) for name, table in linear.items()},
        [Lookup(name, table * scale) for name, table in tables.items() if name not in linear],
    )


class _Pursuit:
    def __init__(self, x: Array) -> None:
        """`x` has a row for each standardised column."""
        self._x, self._inverse = x, np.linalg.pinv(x @ x.T, 1e-9, hermitian=True)

    def ridges(self, target: Array) -> Iterator[_Ridge]:
        """Greedily, while each explains clearly more than curves of single columns do."""
        least, left = _LEAST_GAIN * target.var(), self._without_curves(target)
        linear = self._fitted(target, self._inverse @ (self._x @ target), None, 1.0)
        if (after := self._without_curves(linear.left)).var() < left.var() - least:
            left = after
            yield linear
        for _ in range(_SEARCHES):
            if left.var() < least:
                return
            best = min(self._candidates(left), key=lambda each: each.left.var())
            if best.left.var() > left.var() - least:
                return
            left = best.left
            yield best

    def _without_curves(self, left: Array) -> Array:
        for column in self._x:
            left = left - _curve(column, 1.0, left)[0]
        return left

    def _candidates(self, left: Array) -> Iterator[_Ridge]:
        """Starts from the one column x_j that interacts most, with and without it as the multiplier.

        By Stein's lemma, if the residuals are a curve of w·x, then regressing them times x_j, or times
        x_j² − 1, on x gives a multiple of w.
        """
        for factors in (self._x, self._x**2 - 1):
            pulls = (factors * left) @ self._x.T
            directions = pulls @ self._inverse
            column = int(np.argmax(np.sum(directions * pulls, axis=1) / np.maximum(factors.var(axis=1), 1.0)))
            yield self._fitted(left, directions[column], None, 1.0)
            yield self._fitted(left, directions[column], column, factors[column])

    def _fitted(
        self, target: Array, direction: Array, multiplier: int | None, factor: Array | float
    ) -> _Ridge:
        """Fits the curve and turns the direction by a Gauss-Newton step, in turn."""
        best = _Ridge(direction, multiplier, target)
        for _ in range(_ITERATIONS):
            values = direction @ self._x
            if not (spread := values.std()) > 0:
                break
            fitted, slope = _curve(values / spread, factor, target)
            before, left = best.left.var(), target - fitted
            if left.var() < before:
                best = _Ridge(direction / spread, multiplier, left)
            if left.var() > 0.999 * before:
                break
            step = self._inverse @ (self._x @ (slope * left))
            change = slope * (step @ self._x)
            direction = direction / spread + step * (change @ left) / max(change @ change, 1e-300)
        return best


def _curve(values: Array, factor: Array | float, target: Array) -> tuple[Array, Array]:
    """The least-squares fit of factor × curve(values) to the target, and its derivative by the values."""
    root = np.sqrt(6 + values**2)  # values / root lies within ±1, so far rows cannot dominate the polynomial
    basis = chebyshev.chebvander(values / root, _DEGREE).T * factor
    coefficients = np.linalg.pinv(basis @ basis.T, 1e-10, hermitian=True) @ (basis @ target)
    return coefficients @ basis, chebyshev.chebder(coefficients) @ basis[:-1] * 6 / (root * root * root)
