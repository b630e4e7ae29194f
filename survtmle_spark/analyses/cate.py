"""The conditional average treatment effect (CATE), learnt from the rows' AIPW scores: a DR-learner."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.analyses.gates import effect_terms
from survtmle_spark.learners.features import Encoder, Features
from survtmle_spark.learners.lookups import Stepped, Surrogate, fit_lookups
from survtmle_spark.learners.surrogate import Grid, grids_for, indices_of, stepped_columns
from survtmle_spark.nuisance.fitting import NuisanceFit
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.numeric.ops import NUMPY, Ops, Values
from survtmle_spark.sampling.covariance import SampleDesign

EFFECT = "effect"


@dataclass(frozen=True)
class RowEffect:
    """The fitted CATE, as a `Formula` that an engine can work out for every row."""

    encoder: Encoder
    grids: Mapping[str, Grid]
    model: Surrogate

    @property
    def levels(self) -> Mapping[str, Sequence[str | None]]:
        return {name: levels for name, levels in self.encoder.levels.items() if name in self.model.names}

    def summands(
        self, columns: Mapping[str, Values], codes: Mapping[str, Values], ops: Ops
    ) -> dict[str, Values]:
        x = replace(self.encoder, levels=self.levels).features(columns, codes, ops)  # type: ignore[arg-type]
        return {EFFECT: self.predict(x, ops)}

    def predict(self, x: Features, ops: Ops = NUMPY) -> Values:
        return self.model.predict(indices_of(x, self.grids, sorted(self.model.names), ops), ops)


@dataclass(frozen=True)
class EffectTask:
    """Some evaluated rows, which may repeat, and what they stand for."""

    design: SampleDesign
    grids: Mapping[str, Grid]
    columns: Mapping[str, Stepped]
    terms: Array
    precision: Array  # g (1 − g). A term's variance goes with its inverse

    def fit(self, rows: Array | slice) -> Surrogate:
        design = self.design
        return fit_lookups(
            {name: each.take(rows) for name, each in self.columns.items()},
            self.terms[rows],
            design.weight[rows] * self.precision[rows],
            design.count[rows],
            None if design.cluster is None else design.cluster_index[rows],
        )

    def predict(self, model: Surrogate, rows: Array | slice) -> Array:
        indices = {name: self.columns[name].index[rows] for name in model.names}
        return np.broadcast_to(model.predict(indices, NUMPY), self.terms[rows].shape)

    def fit_on_all(self, encoder: Encoder) -> RowEffect:
        """The model of all rows, shifted so that its predictions average to the average effect."""
        model = self.fit(slice(None))
        missed = mean(self.terms - self.predict(model, slice(None)), self.design.weight)
        return RowEffect(encoder, self.grids, replace(model, intercept=model.intercept + missed))


def effect_task(fit: NuisanceFit, rows: Array, design: SampleDesign, fitted: Features) -> EffectTask:
    """The grids span the fitted rows, so that one far row among the many evaluated cannot coarsen them."""
    x, scored, grids = fit.main.problem.x, fit.rows, grids_for(fitted)
    columns = {name: each.take(rows) for name, each in stepped_columns(x, grids).items()}
    return EffectTask(
        design, grids, columns, effect_terms(scored)[rows], (scored.arms[0].g * scored.arms[1].g)[rows]
    )
