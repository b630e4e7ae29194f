"""A regression made of lookup tables, which any engine can evaluate, fitted by backfitting.

The model is a curve or a table for each column, plus products of a few such. Each is shrunk by how well the
rows measure it, so one fitter serves a smooth target, such as a model's predictions, and a very noisy one.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import chain, combinations
from operator import mul

import numpy as np

from survtmle_spark.learners.smoothing import Smooth, Sums, shapes_for, smooth_levels, smooth_steps
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.numeric.ops import Ops, Values

STEPS = 1_024  # in the table of a numeric column
_BANDS = 6  # the search for products cuts each numeric column into this many quantile bands
_MOST_LEVELS = 16  # and keeps this many of a category's levels, counting the rarer ones as one
_MOST_PAIRED = 16  # the columns among which products are sought
_SEARCHED_ROWS = 250_000
_SEARCHES = 3  # each may lengthen a product by one column
_PRODUCTS_PER_SEARCH = 5
_CLEARLY = 1.5  # the standard deviations by which a product's score must exceed what noise alone would give


@dataclass(frozen=True)
class Lookup:
    name: str
    table: Array  # by the column's step on its grid, or by its category


@dataclass(frozen=True)
class Projection:
    """A linear combination of columns, which is looked up as one more column."""

    offset: float
    slopes: Mapping[str, float]  # on the numeric columns' steps
    categories: Sequence[Lookup]

    @property
    def names(self) -> set[str]:
        return {*self.slopes, *(each.name for each in self.categories)}

    def index(self, indices: Mapping[str, Values], ops: Ops) -> Values:
        numbers = (indices[name] * slope for name, slope in self.slopes.items())
        categories = (ops.pick(indices[each.name], each.table) for each in self.categories)
        return ops.index(ops.add_up(chain([self.offset], numbers, categories)), STEPS)


@dataclass(frozen=True)
class Surrogate:
    intercept: float
    terms: Sequence[tuple[Lookup, ...]]  # each is one lookup, or the product of several
    projections: Mapping[str, Projection] = field(default_factory=dict)  # by the name that the terms use

    @property
    def names(self) -> set[str]:
        """The columns whose indices it needs."""
        looked_up = {each.name for term in self.terms for each in term} - set(self.projections)
        return looked_up.union(*(each.names for each in self.projections.values()))

    def predict(self, indices: Mapping[str, Values], ops: Ops) -> Values:
        """A model with no terms gives a plain number, and not one for each row."""
        projected = {name: each.index(indices, ops) for name, each in self.projections.items()}
        indices = {**indices, **ops.settle(projected)}
        picked = ([ops.pick(indices[each.name], each.table) for each in term] for term in self.terms)
        return ops.add_up(chain([self.intercept], (reduce(mul, each) for each in picked)))


@dataclass(frozen=True)
class Stepped:
    """A column as indices into a table."""

    index: Array
    size: int
    ordered: bool

    def take(self, rows: Array | slice) -> Stepped:
        return Stepped(self.index[rows], self.size, self.ordered)


@dataclass(frozen=True)
class _Start:
    """A product that may be worth fitting: a column, times a first guess at the other columns' tables."""

    margin: float  # by how many standard deviations its score exceeds that of noise
    name: str
    others: Mapping[str, Array]


def fit_lookups(
    columns: Mapping[str, Stepped],
    y: Array,
    weight: Array,
    count: Array,
    cluster: Array | None = None,
    favoured: Collection[str] = (),
    negligible: float = 0.0,
) -> Surrogate:
    """A row stands for `count` independent rows. Its `weight` is that of all of them together.

    Products are sought among the `favoured` columns and those with the clearest curves. One that would
    explain no more than the variance `negligible` is not fitted, however clear it is.
    """
    centre = mean(y, weight)
    if np.ptp(y) <= 1e-12 * abs(centre):
        return Surrogate(centre, [])
    fit = _Backfit(columns, y - centre, weight / weight.mean(), count, cluster)
    fit.sweep(list(columns))
    for _ in range(_SEARCHES):
        before = len(fit.products)
        for start in fit.promising_products(favoured, negligible):
            fit.add_product(start)
        if len(fit.products) == before:
            break
        fit.sweep([name for name in columns if name in fit.curves or name in fit.paired])
    fit.sweep(list(fit.curves))
    terms = [*((Lookup(name, each.table),) for name, each in fit.curves.items()), *fit.products]
    return Surrogate(centre + fit.offset + mean(fit.left, fit.weight), terms)


class _Backfit:
    """The terms so far, and their residuals, `left`."""

    def __init__(
        self, columns: Mapping[str, Stepped], y: Array, weight: Array, count: Array, cluster: Array | None
    ) -> None:
        self.columns, self.left, self.weight, self.offset = columns, y, weight, 0.0
        self.curves: dict[str, Smooth] = {}
        self.products: list[tuple[Lookup, ...]] = []
        self._squared = weight**2 / count
        self._mass = {name: np.bincount(each.index, weight, each.size) for name, each in columns.items()}
        self._shapes = {name: shapes_for(self._mass[name]) for name, each in columns.items() if each.ordered}
        self._bands = {name: self._banded(name) for name in columns}
        self._inflation = {
            name: 1.0 if cluster is None else self._design_effect(name, cluster) for name in columns
        }

    @property
    def paired(self) -> set[str]:
        return {each.name for term in self.products for each in term}

    def sweep(self, names: list[str]) -> None:
        """Refits each of these columns' curves to the residuals of the other terms."""
        noise = self._noise()
        for name in names:
            index, mass, old = self.columns[name].index, self._mass[name], self.curves.pop(name, None)
            before = 0.0 if old is None else old.table
            total = np.bincount(index, self.weight * self.left, len(mass)) + mass * before
            new = self._smooth(name, mass, total, noise)
            if new.evidence:
                self.curves[name] = new
            elif old is None:
                continue
            else:
                self.offset += float(new.table[0])
            self.left -= (new.table - before)[index]

    def promising_products(self, favoured: Collection[str], negligible: float) -> list[_Start]:
        """Products that the residuals clearly follow, the clearest first."""
        evidence = {name: each.evidence for name, each in self.curves.items()} | dict.fromkeys(
            favoured, np.inf
        )
        names = sorted(self.columns, key=lambda name: -evidence.get(name, 0))[:_MOST_PAIRED]
        at, noise = slice(None, None, len(self.left) // _SEARCHED_ROWS + 1), self._noise()
        weight, pull = self.weight[at].copy(), self.weight[at] * self.left[at]
        bands = {name: self._bands[name][self.columns[name].index[at]] for name in names}
        # After the first search, only columns that are already in a product are paired again.
        active = [name for name in names if not self.products or name in self.paired]
        found = [
            *(self._pair(*pair, bands, weight, pull, noise) for pair in combinations(active, 2)),
            *(each for term in self.products for each in self._longer(term, at, bands, weight, pull, noise)),
        ]
        least = max(_CLEARLY, np.sqrt(negligible * len(weight) / noise))
        clearest: dict[frozenset[str], _Start] = {}
        for each in sorted(found, key=lambda each: -each.margin):
            if each.margin > least:
                clearest.setdefault(frozenset([each.name, *each.others]), each)
        return list(clearest.values())[:_PRODUCTS_PER_SEARCH]

    def add_product(self, start: _Start) -> None:
        """Each factor is fitted in turn, given the others."""
        tables, pull, spread = dict(start.others), self.weight * self.left, self._squared * self.left**2
        values = {name: table[self.columns[name].index] for name, table in tables.items()}
        for name in [start.name, *start.others] * 2:
            column, factor = (
                self.columns[name],
                reduce(mul, (values[each] for each in values if each != name)),
            )
            square = factor**2
            mass, total = (
                np.bincount(column.index, each, column.size) for each in (self.weight * square, pull * factor)
            )
            if not mass.any():
                return
            found = self._smooth(name, mass, total, spread @ square / mass.sum())
            if not found.evidence:
                return
            tables[name], values[name] = found.table, found.table[column.index]
        self.products.append(tuple(Lookup(*each) for each in tables.items()))
        self.left -= reduce(mul, values.values())

    def _pair(
        self, one: str, other: str, bands: Mapping[str, Array], weight: Array, pull: Array, noise: float
    ) -> _Start:
        """In the residuals' two-way table a product has rank one, so the top singular value scores it."""
        shape = self._bands[one].max() + 1, self._bands[other].max() + 1
        cell = bands[one] * shape[1] + bands[other]
        mass, total = (np.bincount(cell, each, np.prod(shape)).reshape(shape) for each in (weight, pull))
        variance = mass * noise * min(self._inflation[one], self._inflation[other])
        _, sizes, axes = np.linalg.svd(total / np.sqrt(np.where(mass > 0, variance, np.inf)))
        guess = axes[0] / np.sqrt(np.where(mass.any(axis=0), mass.sum(axis=0), np.inf))
        return _Start(sizes[0] - np.sqrt(np.array(shape) - 1).sum(), one, {other: guess[self._bands[other]]})

    def _longer(
        self,
        term: tuple[Lookup, ...],
        at: slice,
        bands: Mapping[str, Array],
        weight: Array,
        pull: Array,
        noise: float,
    ) -> Iterator[_Start]:
        """Scores the product of this term with each column that it does not yet have."""
        values = reduce(mul, (each.table[self.columns[each.name].index[at]] for each in term))
        others, parts = {each.name: each.table for each in term}, (weight * values**2, pull * values)
        for name in (each for each in bands if each not in others):
            mass, total = (np.bincount(bands[name], each) for each in parts)
            size = np.sqrt(
                np.sum(total**2 / np.where(mass > 0, mass, np.inf)) / (noise * self._inflation[name])
            )
            yield _Start(size - np.sqrt(len(mass)), name, others)

    def _smooth(self, name: str, mass: Array, total: Array, noise: float) -> Smooth:
        sums = Sums(mass, total, max(noise * self._inflation[name], 1e-100))
        return smooth_steps(sums, self._shapes[name]) if name in self._shapes else smooth_levels(sums)

    def _noise(self) -> float:
        return max(float(self._squared @ self.left**2) / len(self.left), 1e-100)

    def _banded(self, name: str) -> Array:
        """The band of each of a column's steps or categories. Categories are coded commonest first."""
        mass = self._mass[name]
        if not self.columns[name].ordered:
            return np.minimum(np.arange(len(mass)), _MOST_LEVELS - 1)
        middle = (mass.cumsum() - mass / 2) / mass.sum()
        return np.minimum((middle * _BANDS).astype(np.intp), _BANDS - 1)

    def _design_effect(self, name: str, cluster: Array) -> float:
        """The factor by which correlation within clusters inflates the variance of this column's sums."""
        band, pull = self._bands[name][self.columns[name].index], self.weight * self.left
        pull = (
            pull - self.weight * (np.bincount(band, pull) / np.bincount(band, self.weight).clip(1e-300))[band]
        )
        scores = pull * (band - mean(band, self.weight))
        return max(float(np.square(np.bincount(cluster, scores)).sum() / max(scores @ scores, 1e-300)), 1.0)
