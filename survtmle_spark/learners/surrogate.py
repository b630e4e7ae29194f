"""A cheap imitation of a fitted model: a sum of lookups in small tables, which any engine can work out.

It need not be good. What it misses is estimated from the scored rows, and only their number must make up
for it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul

import numpy as np

from survtmle_spark.learners.base import Task
from survtmle_spark.learners.features import Features
from survtmle_spark.learners.products import Standardised, missed_products
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY, Ops, Values

STEPS = 1_024
_SKEWED = 50  # a column whose range is this many times that of its middle half gets a logarithmic grid
_MOST_KNOTS = 128
_ROWS_PER_KNOT = 150
_SWEEPS = 4
_MOST_PRODUCTS = 8
_NEGLIGIBLE = 2e-4  # of the target's variance. A lookup that explains less is not worth its time


@dataclass(frozen=True)
class Grid:
    """Equal steps over a numeric column's range, or over that of its signed logarithm about its middle."""

    low: float
    high: float
    middle: float = 0.0
    unit: float = 0.0  # 0 for no logarithm

    @staticmethod
    def over(values: Array) -> Grid:
        low, lower, middle, upper, high = map(float, np.quantile(values, [0, 0.25, 0.5, 0.75, 1]))
        if high - low > _SKEWED * (upper - lower) > 0:
            low, high = map(float, Grid(0, 0, middle, upper - lower)._bent(np.array([low, high]), NUMPY))
            return Grid(low, high, middle, upper - lower)
        return Grid(low, high if high > low else low + 1)

    def index(self, values: Values, ops: Ops) -> Values:
        return ops.index((self._bent(values, ops) - self.low) * (STEPS / (self.high - self.low)), STEPS)

    def centres(self) -> Array:
        bent = self.low + (np.arange(STEPS) + 0.5) * (self.high - self.low) / STEPS
        return self.middle + self.unit * np.sign(bent) * np.expm1(np.abs(bent)) if self.unit else bent

    def _bent(self, values: Values, ops: Ops) -> Values:
        if not self.unit:
            return values
        size = ops.call("log1p", ops.call("abs", values - self.middle) / self.unit)
        return ops.where(values < self.middle, -size, size)


@dataclass(frozen=True)
class Lookup:
    name: str
    table: Array  # by the column's step on its grid, or by its category


@dataclass(frozen=True)
class Surrogate:
    intercept: float
    terms: Sequence[tuple[Lookup, ...]]  # each is one lookup, or the product of several

    @property
    def names(self) -> set[str]:
        return {each.name for term in self.terms for each in term}

    def predict(self, indices: Mapping[str, Values], ops: Ops) -> Values:
        """A plain number, if it has no terms."""
        picked = [[ops.pick(indices[each.name], each.table.tolist()) for each in term] for term in self.terms]
        return ops.add_up([self.intercept, *(reduce(mul, each) for each in picked)])


def grids_for(x: Features) -> dict[str, Grid]:
    return {name: Grid.over(x.columns[name]) for name in x.numeric}


def indices_of(x: Features, grids: Mapping[str, Grid], names: Sequence[str], ops: Ops) -> dict[str, Values]:
    return ops.settle(
        {
            name: grids[name].index(x.columns[name], ops) if name in grids else x.columns[name]
            for name in names
        }
    )


def fit_surrogate(x: Features, grids: Mapping[str, Grid], target: Array) -> Surrogate:
    """A curve or a table for each column, and the few products that those miss most."""
    intercept, least = float(target.mean()), _NEGLIGIBLE * float(target.var())
    if not x.informative or np.ptp(target) == 0:
        return Surrogate(intercept, [])
    indices, left = indices_of(x, grids, x.informative, NUMPY), target - intercept
    tables = {name: np.zeros(STEPS if name in x.numeric else len(x.levels[name])) for name in x.informative}
    _backfit(tables, indices, x.numeric, left)
    products = _products(x, grids, indices, left, least)
    if products:
        _backfit(tables, indices, x.numeric, left)
    terms: list[tuple[Lookup, ...]] = list(products)
    for name, table in tables.items():
        if table[indices[name]].var() > least:
            terms.append((Lookup(name, table),))
        else:
            intercept += float(table[indices[name]].mean())
    return Surrogate(intercept + float(left.mean()), terms)


def _backfit(tables: dict[str, Array], indices: Mapping[str, Array], numeric: list[str], left: Array) -> None:
    """Moves what each column explains of `left` into its table."""
    steps = np.array([indices[name] for name in numeric], dtype=float).reshape(len(numeric), len(left))
    middles = steps.mean(axis=1)
    steps -= middles[:, None]
    inverse, order = np.linalg.pinv(steps @ steps.T, 1e-9), list[str]()

    def explained_by(name: str) -> Array:
        rows, sums = (np.bincount(indices[name], each, len(tables[name])) for each in (None, left))
        return _broken_line(rows, sums) if name in numeric else sums / np.maximum(rows, 1)

    for _ in range(_SWEEPS):
        # Straight lines are fitted together, because one at a time is slow to part correlated columns.
        slopes = inverse @ (steps @ left)
        left -= slopes @ steps
        for name, slope, middle in zip(numeric, slopes, middles, strict=True):
            tables[name] += slope * (np.arange(STEPS) - middle)
        # The strongest go first, or the others would take what those explain for signal of their own.
        order = order or sorted(tables, key=lambda name: -explained_by(name)[indices[name]].var())
        for name in order:
            change = explained_by(name)
            tables[name] += change
            left -= change[indices[name]]


def _broken_line(rows: Array, sums: Array) -> Array:
    """Through the means of bands, given each step's rows and sum. No band has many rows, or is wide."""
    knots, steps = np.clip(rows.sum() // _ROWS_PER_KNOT, 4, _MOST_KNOTS), np.arange(len(rows))
    band = (((rows.cumsum() - rows / 2) / rows.sum() + steps / len(rows)) * knots / 2).astype(int)
    size, place, total = (np.bincount(band, each) for each in (rows, rows * steps, sums))
    return np.interp(steps, place[size > 0] / size[size > 0], total[size > 0] / size[size > 0])


def _products(
    x: Features, grids: Mapping[str, Grid], indices: Mapping[str, Array], left: Array, least: float
) -> list[tuple[Lookup, ...]]:
    """Also takes them out of `left`."""

    def table_of(factor: Standardised) -> Array:
        name = factor.name
        points = grids[name].centres() if name in grids else np.arange(len(x.levels[name]))
        return factor.values(Features({name: points}, {}, len(points), ()))

    task, found = Task(x, left, np.ones(x.size), np.zeros(x.size, dtype=int), 1, False, 0), []
    for product in missed_products(task, np.zeros(x.size))[:_MOST_PRODUCTS]:
        one, other = (Lookup(each.name, table_of(each)) for each in (product.left, product.right))
        values = one.table[indices[one.name]] * other.table[indices[other.name]]
        slope = float(values @ left / max(values @ values, 1e-300))
        if slope**2 * values.var() > least:
            left -= slope * values
            found.append((Lookup(one.name, slope * one.table), other))
    return list(found)
