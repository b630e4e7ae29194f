"""Samples out of the reservoir: the pilot, the sample to fit on, and the larger evaluation sample."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.allocation import (
    enough_for,
    inclusion_probabilities,
    pareto_counts,
    rejective_counts,
    whole_counts,
)
from survtmle_spark.sampling.covariance import SampleDesign
from survtmle_spark.sampling.design import CountedTable, DrawOptions
from survtmle_spark.sampling.reservoir import Reservoir
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Drawn

_LEAST_STRATUM_ROWS = 20


@dataclass(frozen=True)
class Sample:
    drawn: Drawn
    design: SampleDesign
    stratum: Array | None  # None if the weights do not add up to the strata's counts
    place: Array  # each row's rank in its stratum, in the order of U
    fold: Array | None = None  # if the rows came with their folds

    @property
    def frame(self) -> pd.DataFrame:
        return self.drawn.frame

    @property
    def size(self) -> int:
        """The number of rows that were drawn. A counted row that was split into pieces is one."""
        return len(self.design.drawn)

    def by_stratum(self, strata: int) -> Array:
        """The number of drawn rows in each of the table's strata."""
        assert self.stratum is not None
        return np.bincount(self.stratum[self.design.drawn], minlength=strata)


def sample_of(
    plan: Plan, drawn: Drawn, weight: Array, stratum: Array | None, place: Array, paper: bool
) -> Sample:
    own = drawn.frame[plan.weight.name].to_numpy() if plan.weight else None
    counted = plan.weight is not None and plan.weight.role == "frequency"
    design = SampleDesign(
        weight,
        None if paper else stratum,
        own.round() if counted and own is not None else own,
        counted,
        drawn.cluster,
        margins=drawn.margins,
        multiway=plan.multiway and bool(drawn.margins),
    )
    return Sample(drawn, design, stratum, place)


def pilot_sample(table: CountedTable, options: DrawOptions, sizes: Array) -> Sample:
    table.reservoir.ensure(sizes)
    return _sample(table, options, np.zeros_like(sizes), sizes, table.strata.rows / sizes)


def evaluation_sample(
    table: CountedTable, options: DrawOptions, sample: Sample, h: Array, size: int
) -> Sample:
    """About `size` rows, those with the smallest U. The rows of `sample` come first, in their order."""
    rows, reservoir = table.strata.rows, table.reservoir
    assert sample.stratum is not None
    counts = np.minimum(whole_counts(rows * inclusion_probabilities(h, rows, size)), rows)
    by_default = not (options.score_n or options.half_width)
    if by_default and size == table.budget.scored_rows(sample.size) < rows.sum():
        counts = np.minimum(counts, reservoir.held)  # Another pass is not worth what missing values took.
    np.maximum.at(counts, sample.stratum, sample.place + 1)
    reservoir.ensure(counts)
    positions, stratum = reservoir.run(np.zeros_like(counts), counts)
    starts = counts.cumsum() - counts
    fitted = starts[sample.stratum] + sample.place
    order = np.concatenate([fitted, np.delete(np.arange(len(positions)), fitted)])
    drawn, stratum = reservoir.drawn.take(positions[order]), stratum[order]
    weight = (rows / np.maximum(counts, 1))[stratum]
    scored = sample_of(table.plan, drawn, weight, stratum, order - starts[stratum], options.paper)
    unit, own = sample.design.unit, scored.design.own_weight
    if unit is None or own is None:
        return scored
    pieces = np.concatenate([sample.design.count, own[len(unit) :]])
    unit = np.concatenate([unit, sample.size + np.arange(len(own) - len(unit))])
    return replace(scored, design=replace(scored.design, own_weight=pieces, unit=unit))


def main_sample(table: CountedTable, options: DrawOptions, p: Array, pilot: Array) -> Sample:
    """The sample to fit on, with inclusion probabilities `p`. It leaves the pilot's rows out."""
    rows = table.strata.rows
    expected = rows * p
    n = round(expected.sum())
    # A stratum that is taken whole, or nearly, needs its pilot rows back.
    skip = np.where(enough_for(expected) > rows - pilot, 0, pilot)
    left = rows - skip
    p_left = np.where(p == 1, 1.0, expected / left)
    if options.sampler == "rejective":
        counts = rejective_counts(left, p_left, n, np.random.default_rng(options.seed))
        table.reservoir.ensure(skip + counts)
    else:
        counts = _pareto(table.reservoir, skip, left, p_left, n)
    # The paper's weights are Horvitz and Thompson's. Ours are calibrated to add up to each stratum's count.
    return _sample(table, options, skip, counts, 1 / p if options.paper else rows / np.maximum(counts, 1))


def _pareto(reservoir: Reservoir, skip: Array, left: Array, p: Array, n: int) -> Array:
    candidates = np.minimum(np.ceil(left * p).astype(np.int64) + 1, left)
    while True:
        reservoir.ensure(skip + candidates)
        candidates = np.maximum(candidates, np.minimum(reservoir.held - skip, enough_for(left * p)))
        positions, stratum = reservoir.run(skip, candidates)
        # Above the last pilot row's U, the other rows' U is uniform again.
        start = np.zeros(len(skip))
        start[skip > 0] = reservoir.drawn.u[reservoir.run(skip - 1, (skip > 0).astype(np.int64))[0]]
        u = (reservoir.drawn.u[positions] - start[stratum]) / (1 - start[stratum])
        counts = pareto_counts(u, stratum, p, n)
        ran_out = (counts == candidates) & (candidates < left)
        if not ran_out.any():
            return counts
        candidates = np.where(ran_out, np.minimum(enough_for(candidates), left), candidates)


def _sample(table: CountedTable, options: DrawOptions, skip: Array, counts: Array, weights: Array) -> Sample:
    positions, stratum = table.reservoir.run(skip, counts)
    place = np.arange(len(stratum)) - (counts.cumsum() - counts - skip)[stratum]
    drawn = table.reservoir.drawn.take(positions)
    return sample_of(table.plan, drawn, weights[stratum], stratum, place, options.paper)


def first_rows(reservoir: Reservoir, rows: Array, n: int) -> tuple[Drawn, Array]:
    """About n rows in proportion to the strata, and their weights. No pilot or design changes them."""
    counts = np.maximum(np.ceil(rows * (n / rows.sum())), _LEAST_STRATUM_ROWS).astype(np.int64)
    counts = np.minimum(counts, reservoir.held)
    positions, stratum = reservoir.run(np.zeros_like(counts), counts)
    return reservoir.drawn.take(positions), rows[stratum] / counts[stratum]
