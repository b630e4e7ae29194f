"""Dealing rows into folds, so that no model predicts a row, or a cluster, that it was trained on."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survtmle_spark.learners.base import assign_folds
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.options import FitOptions
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.drawing import Sample


def split_counts(options: FitOptions, sample: Sample) -> Sample:
    """Split rows that have a `frequency` into pieces, which fall among the folds as single rows would.

    Held out whole, such a row would take every copy of its outcome with it, and bias the other folds' fit.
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
    stratum, cluster, weight = (
        None if each is None else each[unit] for each in (sample.stratum, design.cluster, design.draw_weight)
    )
    design = replace(
        design, draw_weight=np.asarray(weight), stratum=stratum, own_weight=pieces, cluster=cluster, unit=unit
    )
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
    if options.whole_clusters:
        size = np.bincount(design.cluster_index)
        usual_arm = np.round(np.bincount(design.cluster_index, arm) / size)
        return assign_folds([size, usual_arm], folds, options.seed)[design.cluster_index]
    if sample.fold is not None:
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


def evaluation_folds(options: FitOptions, scored: Sample, fitted: Array) -> Array:
    """The fitted rows come first, and keep their folds. Any fold will do for a row that no model saw."""
    size, cluster = len(fitted), scored.design.cluster
    # U's later digits do not depend on whether a row was drawn.
    fold = (scored.drawn.u * 2.0**52).astype(np.int64) % options.folds
    if cluster is not None and options.whole_clusters:
        seen, first = np.unique(cluster[:size], return_index=True)
        position = pd.Index(seen).get_indexer(cluster)
        fold = np.where(position < 0, fold, fitted[first][position])
    fold[:size] = fitted
    return fold
