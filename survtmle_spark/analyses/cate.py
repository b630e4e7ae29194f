"""The conditional average treatment effect (CATE), learnt from the rows' AIPW scores: a DR-learner."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd

from survtmle_spark.analyses.gates import fifths_of
from survtmle_spark.learners.features import Features
from survtmle_spark.learners.lookups import STEPS, Stepped, Surrogate, fit_lookups
from survtmle_spark.learners.projections import find_projections
from survtmle_spark.learners.surrogate import Grid, grids_for, stepped_columns
from survtmle_spark.nuisance.fitting import NuisanceFit
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.numeric.ops import NUMPY
from survtmle_spark.sampling.covariance import SampleDesign
from survtmle_spark.tmle.families import ARM_MEANS

_PRICE_OF_A_PROJECTION = 20  # It must lower the loss by as much as this many idle coefficients would.


@dataclass(frozen=True)
class EffectTask:
    """Some evaluated rows, which may repeat, and what they stand for. Arm 0 is the reference."""

    rows: Array  # their positions among the evaluated rows
    design: SampleDesign
    columns: Mapping[str, Stepped]
    # These two are for all evaluated rows. The first is fits × arms × rows: each arm's AIPW score less the
    # reference's. After the main fit's scores come the changes in them under each comparison fit.
    all_scores: Array
    precision: Array  # arms × rows. A score's variance goes with its inverse

    @cached_property
    def cluster(self) -> Array | None:
        """Each row's index of its cluster. Of several ways to cluster, it is that with the fewest."""
        return min((each.cluster_index for each in self.design.ways), key=np.max, default=None)

    def take(self, at: Array | slice) -> "EffectTask":
        columns = {name: each.take(at) for name, each in self.columns.items()}
        return replace(self, rows=self.rows[at], design=self.design.take(at), columns=columns)  # type: ignore[arg-type]

    def scores(self, arm: int | Array) -> Array:
        """Fits × rows, for one arm or for each row's own. Given the covariates, their mean is the CATE."""
        return self.all_scores[:, arm, self.rows]

    def fit(self, arm: int) -> Surrogate:
        design, scores = self.design, self.all_scores[0, arm, self.rows]
        weight = design.weight * self.precision[arm, self.rows]
        return fit_lookups(self.columns, scores, weight, design.count, self.cluster)

    def predict(self, model: Surrogate) -> Array:
        indices = {name: self.columns[name].index for name in model.names}
        return np.broadcast_to(model.predict(indices, NUMPY), self.rows.shape)

    def final_model(self, arm: int, average: float) -> Surrogate:
        """The model of all these rows, shifted so that its predictions have this mean."""
        model = self.fit(arm)
        model = self._with_projection(arm, model) or model
        missed = average - mean(self.predict(model), self.design.weight)
        return replace(model, intercept=model.intercept + missed)

    def _with_projection(self, arm: int, model: Surrogate) -> Surrogate | None:
        """A clearly better fit, if the effect follows a weighted sum of several covariates.

        The sum is sought in the model's predictions, since the scores themselves are too noisy.
        """
        used = {name: each for name, each in self.columns.items() if name in model.names}
        for name, projection in islice(find_projections(used, self.predict(model))[0].items(), 1):
            index = projection.index({name: each.index for name, each in used.items()}, NUMPY)
            task = replace(self, columns={name: Stepped(index, STEPS, True), **used})
            other = task.fit(arm)
            squares = ((self.scores(arm)[0] - task.predict(each)) ** 2 for each in (model, other))
            old, new = (mean(each, self.design.weight * self.precision[arm, self.rows]) for each in squares)
            if name in other.names and new < old * (1 - _PRICE_OF_A_PROJECTION / self.design.count.sum()):
                return replace(other, projections={name: projection})
        return None


def effect_grids(fitted: Features) -> dict[str, Grid]:
    """They span the fitted rows, so that one far row among the many evaluated cannot coarsen them.

    An effect that changes with a covariate's sign is common, so 0 is put on the edge between two steps.
    """
    grids = grids_for(fitted)
    for name, grid in grids.items():
        if grid.low < 0 < grid.high and not grid.unit:
            shift = grid.low % ((grid.high - grid.low) / STEPS)
            grids[name] = Grid(grid.low - shift, grid.high - shift)
    return grids


def effect_task(fit: NuisanceFit, grids: Mapping[str, Grid]) -> EffectTask:
    """One row for each that was drawn, in an order that their values alone decide."""
    design, arms = fit.sample.design, fit.rows.arms
    scores = np.array([ARM_MEANS.values(each.rows) for each in (fit.main, *fit.comparisons.values())])
    scores -= scores[:, :1].copy()
    scores[1:] -= scores[0]
    precision = np.array([each.g * arms[0].g / (each.g + arms[0].g) for each in arms])
    # A counted row that stays whole is one observation, as a weighted row is.
    own = design.own_weight
    if own is not None and design.unit is not None:
        own = design.by_drawn_row(own)[design.unit]
    whole = replace(design, own_weight=own, counted=False, unit=None)
    key = pd.util.hash_pandas_object(fit.sample.frame, index=False).to_numpy()
    key = key + fit.main.problem.fold.astype(np.uint64)  # Equal rows have other scores in other folds.
    columns = stepped_columns(fit.main.problem.x, grids)
    # These are fitted first. A column's own curve would take a weekly pattern, or its filled gaps, for jumps.
    first = (*fit.encoder.cycles, *fit.encoder.indicators.values())
    columns = {name: columns[name] for name in first if name in columns} | columns
    task = EffectTask(np.arange(len(key)), whole, columns, scores, precision)
    return task.take(design.drawn[np.argsort(key[design.drawn])])


@dataclass(frozen=True)
class Predicted:
    task: EffectTask
    effects: Array  # arms × rows
    starts: Sequence[int] = ()  # where each block of rows after the first begins. Each has its own models

    def fifths(self, arm: int) -> Array:
        """Each block is cut by itself, since a later block's predictions depend on an earlier's outcomes."""
        blocks = (np.split(each, self.starts) for each in (self.effects[arm], self.task.design.weight))
        return np.hstack(list(map(fifths_of, *blocks)))
