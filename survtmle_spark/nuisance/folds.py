"""Dealing rows into folds, so that no model predicts what it could have learnt by heart.

A fold holds out rows that belong together whole: a cluster, or the copies of a row with a `frequency`. It
parts them only where the models would otherwise never see some covariates that they must adjust for.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from survtmle_spark.learners.base import assign_folds
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.options import FitOptions
from survtmle_spark.numeric.arrays import Array, row_groups, within
from survtmle_spark.sampling.covariance import SampleDesign
from survtmle_spark.sampling.drawing import Sample

_LEAST_CLUSTERS = 10  # of one column among several, for folds to be made of them
_HIDDEN = 0.02  # of the exposure's variation
_ROWS_PER_LEVEL = 30
_USUAL_FOLDS = 5


def split_counts(options: FitOptions, sample: Sample) -> Sample:
    """Split rows that have a `frequency` into pieces, which fall among the folds as single rows would.

    In a table of counts, a row that is held out whole takes every copy of its outcome away from the other
    rows with its covariates, which biases their fit.
    """
    design, folds, most = sample.design, options.folds, max(options.n, sample.size)
    counts = design.count.astype(np.int64)
    if not design.counted or counts.max() == 1:
        return sample
    unit: Array
    pieces: Array
    if counts.sum() <= most:
        unit = np.repeat(np.arange(len(counts)), counts)
        pieces, fold = np.ones(len(unit)), None
    else:
        # About as many pieces as a sample has rows, so that the learners see as much as they would in one.
        parts = folds * np.ceil(counts * (most / counts.sum() / folds)).astype(np.int64)
        unit = np.repeat(np.arange(len(counts)), parts)
        pieces = _shared_out(counts, parts, np.random.default_rng(options.seed))
        unit, pieces, fold = (each[pieces > 0] for each in (unit, pieces, np.arange(len(unit)) % folds))
    stratum = None if sample.stratum is None else sample.stratum[unit]
    design = replace(design.take(unit), stratum=stratum, own_weight=pieces, unit=unit)
    return Sample(sample.drawn.take(unit), design, stratum, sample.place[unit], fold)


def _shared_out(counts: Array, parts: Array, rng: np.random.Generator) -> Array:
    """Each count falls at random among its parts."""
    pieces, starts = np.zeros(parts.sum()), parts.cumsum() - parts
    for size in np.unique(parts):
        rows = np.flatnonzero(parts == size)
        pieces[starts[rows, None] + np.arange(size)] = rng.multinomial(counts[rows], np.full(size, 1 / size))
    return pieces


def sample_folds(
    options: FitOptions, sample: Sample, x: Features, a: Array, y: Array, arm: Array, binary_outcome: bool
) -> Array:
    folds, design = options.folds, sample.design
    if folds == 1:
        return np.zeros(len(a), dtype=np.int64)
    for group in _belonging_together(options, design, x, a):
        size = np.bincount(group)
        fold = assign_folds([size, np.round(np.bincount(group, arm) / size)], folds, options.seed)[group]
        if not any(_hides(fold, group, x.columns[name], a) for name in x.categorical):
            return fold
    if sample.fold is not None and sample.fold.any():
        return sample.fold
    # Rows are dealt in the order of their values, so the order in which they came does not matter.
    order = np.lexsort([design.weight, *(x.columns[name] for name in x.informative[:8]), a, y])
    fold = np.zeros(len(a), dtype=np.int64)
    balance_on = [
        fold if sample.stratum is None else sample.stratum,
        (y == 1) & binary_outcome,
        np.isnan(y),
        arm,
    ]
    fold[order] = assign_folds([key[order] for key in balance_on], folds, options.seed)
    return fold


def _belonging_together(options: FitOptions, design: SampleDesign, x: Features, a: Array) -> Iterator[Array]:
    """Each row's index among groups that a fold should hold out whole, the best choice first."""
    if options.whole_clusters:
        # Of several columns, the one that says most about the exposure could give most of it away.
        ways = [each.cluster_index for each in design.ways if design.multiway]
        ways = [each for each in ways if each.max() + 1 >= _LEAST_CLUSTERS]
        yield from sorted(ways, key=lambda group: np.square(within(a, group)).sum())
        yield design.cluster_index
    if design.unit is not None and not options.choice.only_glm:
        alike = row_groups(np.zeros(len(design.drawn)), *x.take(design.drawn).columns.values())
        copied = design.by_drawn_row(design.count) > 1
        # Where no other row has its covariates, a row's copies can teach nothing but its own values.
        if np.mean(np.bincount(alike)[alike[copied]] == 1) > 0.5:
            yield design.unit


def _hides(fold: Array, group: Array, level: Array, a: Array) -> bool:
    """Whether the exposure varies inside groups, in categories that lie in one fold and so are never seen."""
    unseen = np.bincount(level, np.abs(within(fold * 1.0, level)))[level] == 0
    return bool(np.square(within(a, row_groups(group, level))) @ unseen > _HIDDEN * a.var() * len(a))


def with_enough_folds(options: FitOptions, sample: Sample, x: Features) -> FitOptions:
    """A GLM needs no cross-fitting, unless it has so many coefficients that it fits the rows' own noise."""
    width = len(x.numeric) + sum(len(x.levels[name]) for name in x.categorical)
    crowded = width > max(sample.design.count.sum() / _ROWS_PER_LEVEL, 50)
    return replace(options, folds=_USUAL_FOLDS) if crowded and options.free_folds else options


def held_together(design: SampleDesign, fold: Array) -> Array | None:
    """Each row's cluster, of the kind that these folds of the first rows hold out whole, if there is one."""
    for each in (*design.ways, design):
        if each.cluster is not None and not within(fold * 1.0, row_groups(each.cluster[: len(fold)])).any():
            return each.cluster
    return None


def evaluation_folds(options: FitOptions, scored: Sample, fitted: Array) -> Array:
    """The fitted rows come first and keep their folds. The others join their cluster's, or fall at random."""
    size = len(fitted)
    # U's later digits do not depend on whether a row was drawn.
    fold = (scored.drawn.u * 2.0**52).astype(np.int64) % options.folds
    fold[:size] = fitted
    if not options.whole_clusters or (cluster := held_together(scored.design, fitted)) is None:
        return fold
    _, first, index = np.unique(cluster, return_index=True, return_inverse=True)
    # A GLM is never fitted on these rows, so a cluster that is new to it may fall among the folds.
    return np.where(first[index] < (size if options.choice.only_glm else len(fold)), fold[first[index]], fold)
