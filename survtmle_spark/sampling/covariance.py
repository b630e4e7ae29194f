"""From influence functions to the variance of estimates. Strata, clusters and weights enter here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from survtmle_spark.numeric.arrays import Array


@dataclass(frozen=True)
class Influence:
    """One estimate's influence function D, on the rows of its subgroup."""

    rows: Array
    values: Array
    # These two are set where a surrogate of D was summed over the whole table.
    left: Array | None = None  # what it misses, which is all that the draw leaves uncertain
    by_bucket: Array | None = None  # with clusters, its share of the estimate in each bucket of them
    by_margin: Mapping[tuple[str, ...], Array] = field(default_factory=dict)  # the same for coarser clusters

    def on_all(self, weight: Array) -> Array:
        """D as the influence function of a mean over every row, and not only the subgroup's."""
        values = np.zeros(len(weight))
        values[self.rows] = self.values * weight.sum() / weight[self.rows].sum()
        return values


@dataclass(frozen=True)
class Variance:
    table: float  # what a fit on every row would still have, were the rows independent
    draw: float  # what sampling adds
    clusters: float = 0.0  # what the likeness of one cluster's rows adds
    freedom: float = math.inf  # of Student's t

    @property
    def total(self) -> float:
        return self.table + self.draw + self.clusters

    @property
    def std_error(self) -> float:
        return math.sqrt(max(self.total, 0))


@dataclass(frozen=True)
class Covariance:
    """The parts of `Variance`, for several estimates."""

    table: Array
    draw: Array
    clusters: Array
    freedom: Array

    @property
    def total(self) -> Array:
        return self.table + self.draw + self.clusters

    def variance(self, at: int) -> Variance:
        parts = (float(each[at, at]) for each in (self.table, self.draw, self.clusters))
        return Variance(*parts, freedom=float(self.freedom[at]))  # type: ignore[misc]


@dataclass(frozen=True)
class SampleDesign:
    """How some rows were drawn, and what they stand for. Every array has one entry for each row."""

    draw_weight: Array  # w. In a stratum these add up to its number of rows in the table
    stratum: Array | None = None  # None if the weights are all that is known
    own_weight: Array | None = None  # f, the table's own
    counted: bool = False  # whether f is a number of identical rows, rather than a survey's weight
    cluster: Array | None = None  # each row's hash of its cluster
    unit: Array | None = None  # where a counted row was split into pieces: each piece's index of that row
    # With several `cluster` columns, the hashes of the coarser clusters that some of those columns make.
    margins: Mapping[tuple[str, ...], Array] = field(default_factory=dict)
    multiway: bool = False  # whether rows that share any one of the columns are dependent

    def take(self, rows: Array) -> "SampleDesign":
        """The design of some rows, each with the weights that it has here."""
        arrays = ("draw_weight", "stratum", "own_weight", "cluster")
        kept = {name: each[rows] for name in arrays if (each := getattr(self, name)) is not None}
        margins = {names: each[rows] for names, each in self.margins.items()}
        return replace(self, **kept, unit=None, margins=margins)

    @cached_property
    def coarser(self) -> dict[tuple[str, ...], "SampleDesign"]:
        """The same rows, clustered by each of the margins alone."""
        return {
            names: replace(self, cluster=each, margins={}, multiway=False)
            for names, each in self.margins.items()
        }

    @property
    def ways(self) -> list["SampleDesign"]:
        """Each way in which rows are dependent: one for each column if multiway, and otherwise only this."""
        if self.cluster is None:
            return []
        return [each for names, each in self.coarser.items() if len(names) == 1] if self.multiway else [self]

    @cached_property
    def weight(self) -> Array:
        """What a row counts for in every fit and mean."""
        return self.draw_weight if self.own_weight is None else self.draw_weight * self.own_weight

    @cached_property
    def count(self) -> Array:
        """How many independent rows each one is."""
        return self.own_weight if self.counted and self.own_weight is not None else np.ones(len(self.weight))

    @cached_property
    def cluster_index(self) -> Array:
        assert self.cluster is not None
        return np.unique(self.cluster, return_inverse=True)[1]

    @cached_property
    def drawn(self) -> Array:
        """One position for each row that was drawn. A counted row may have been split into several pieces."""
        return (
            np.arange(len(self.weight)) if self.unit is None else np.unique(self.unit, return_index=True)[1]
        )

    def by_drawn_row(self, values: Array) -> Array:
        return values if self.unit is None else np.bincount(self.unit, values)

    def drawn_among(self, rows: Array) -> int:
        return len(rows) if self.unit is None else len(np.unique(self.unit[rows]))

    def clusters_in(self, rows: Array) -> int:
        """If multiway, by the column that has the fewest."""
        return min(int(np.count_nonzero(np.bincount(each.cluster_index[rows]))) for each in self.ways)

    def units_in(self, rows: Array) -> float:
        """How many independent observations these rows are."""
        return float(self.count[rows].sum()) if self.cluster is None else self.clusters_in(rows)

    def variance_shares(self, rows: Array, influence: Array) -> Array:
        """The share of the variance that each row carries. With a `frequency`, it is that of one copy."""
        squares = np.square(self.weight[rows] / self.count[rows] * influence)
        return squares / max(self.count[rows] @ squares, 1e-300)

    def variance(self, rows: Array, influence: Array) -> Variance:
        """Of one weighted mean over these rows, whose values less that mean are given."""
        return self.covariance([Influence(rows, influence)]).variance(0)

    def covariance(self, influences: Sequence[Influence]) -> Covariance:
        whole = left = self._shares(influences, [each.values for each in influences])
        if any(each.left is not None for each in influences):
            left = self._shares(
                influences, [each.values if each.left is None else each.left for each in influences]
            )
        none = np.zeros((len(influences),) * 2)
        if self.stratum is None:  # Σ w² D² / (Σ w)², which is also the paper's Σ_n / n
            table, draw = none, _gram(whole, 1 / self.count)
        else:
            table, draw = _gram(whole, 1 / (self.draw_weight * self.count)), self._of_the_draw(left)
        if self.cluster is None:
            return Covariance(table, draw, none, np.full(len(influences), np.inf))
        shares = whole if influences[0].by_bucket is None else left
        total, clusters = (self._multiway if self.multiway else self._one_way)(influences, shares, draw)
        return Covariance(table, draw, total - table - draw, clusters - 1.0)

    def _one_way(self, influences: Sequence[Influence], shares: Any, draw: Array) -> tuple[Array, Array]:
        total, clusters = self._clustered(influences, shares, draw)
        scale = np.sqrt(clusters / np.maximum(clusters - 1, 1))
        return total * np.outer(scale, scale), clusters

    def _multiway(self, influences: Sequence[Influence], shares: Any, draw: Array) -> tuple[Array, Array]:
        """By inclusion and exclusion, a pair of rows counts once however many of the columns it shares."""
        total, fewest = self._one_way(influences, shares, draw)
        total, widest = total * (-1) ** (len(self.ways) + 1), np.zeros(len(influences))
        for names, design in self.coarser.items():
            theirs = [replace(each, by_bucket=each.by_margin.get(names)) for each in influences]
            part, clusters = design._one_way(theirs, shares, draw)
            total += part * (-1) ** (len(names) + 1)
            if len(names) == 1:
                widest, fewest = np.maximum(widest, np.diag(part)), np.minimum(fewest, clusters)
        # A sum with signs may fall too low by chance, even below 0, so no one column may give more.
        np.fill_diagonal(total, np.maximum(np.diag(total), widest))
        return total, fewest

    def _shares(self, influences: Sequence[Influence], values: Sequence[Array]) -> Any:
        """Rows × estimates: what each row adds to each estimate's error. A subgroup's column is mostly 0."""
        weights = [self.weight[each.rows] for each in influences]
        shares = np.concatenate([w * each / w.sum() for w, each in zip(weights, values, strict=True)])
        rows, ends = np.concatenate([each.rows for each in influences]), np.cumsum([0, *map(len, weights)])
        matrix = sparse.csc_matrix((shares, rows, ends), shape=(len(self.weight), len(influences)))
        return matrix.toarray() if 2 * matrix.nnz >= math.prod(matrix.shape) else matrix.tocsr()

    def _of_the_draw(self, shares: Any) -> Array:
        """Σ (N_v / N)² (1 / n_v − 1 / N_v) s_v², written so that the weights may vary inside a stratum."""
        assert self.stratum is not None
        stratum, shares = self.stratum[self.drawn], _summed(shares, self.unit)
        rows, sampled = np.bincount(stratum, self.draw_weight[self.drawn]), np.bincount(stratum)
        undrawn = np.clip(1 - np.divide(sampled, rows, out=np.ones(len(rows)), where=rows > 0), 0, 1)
        # One row says nothing of its stratum's spread, so it is measured from 0, the overall mean.
        by_stratum = undrawn * (sampled > 1) / np.maximum(sampled - 1, 1)
        return _gram(shares, (undrawn + by_stratum)[stratum]) - _gram(_summed(shares, stratum), by_stratum)

    def _clustered(self, influences: Sequence[Influence], shares: Any, draw: Array) -> tuple[Array, Array]:
        """The cluster-robust covariance, and the number of clusters behind each estimate."""
        assert self.cluster is not None
        if influences[0].by_bucket is not None:
            # A random group of clusters is a cluster too, so the driver needs no list of them.
            sums = np.column_stack([np.asarray(each.by_bucket) for each in influences])
            clusters = np.count_nonzero(sums, axis=0)
            left = _dense(_summed(shares, self.cluster % len(sums)))
            sums[: len(left)] += left
            return sums.T @ sums, clusters
        total = _gram(_summed(shares, self.cluster_index))
        clusters = np.array([len(pd.unique(self.cluster_index[each.rows])) for each in influences])
        if self.stratum is None:
            return total, clusters
        # The draw's own formula gives each row's square more exactly than the clusters' sums do.
        itself = _gram(_summed(shares, self.unit), 1 - 1 / self.draw_weight[self.drawn])
        of_table = total - itself
        np.fill_diagonal(of_table, np.maximum(np.diag(of_table), 0))
        return of_table + draw, clusters


def _gram(matrix: Any, weight: Array | None = None) -> Array:
    weighted = matrix if weight is None else sparse.diags(weight) @ matrix
    return _dense(matrix.T @ weighted)


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _summed(matrix: Any, group: Array | None) -> Any:
    """The rows of each group added up."""
    if group is None:
        return matrix
    adding = sparse.csc_matrix((np.ones(len(group)), group, np.arange(len(group) + 1)))
    return (adding.tocsr() if sparse.issparse(matrix) else adding) @ matrix
