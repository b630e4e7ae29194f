"""A semi-continuous exposure: a number with many rows at its reference, coded as its distance from there."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.learners.base import CrossFit, Model, fit_mean
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.bounds import Bounds
from survtmle_spark.nuisance.exposures.base import DOSE, ExposureKind, ModelRole, Prediction, Trainer
from survtmle_spark.nuisance.exposures.levels import Levels
from survtmle_spark.nuisance.problem import Problem
from survtmle_spark.nuisance.rows import Arm
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Ops, Values


@dataclass(frozen=True)
class SemiContinuous(Levels):
    """Two arms, at the reference and off it. The second's regression is at each row's own dose."""

    reference: float = 0.0  # formulas see it added back
    range: tuple[float, float] = (0.0, 1.0)  # off the reference
    # Whether to model the outcome among the exposed. That cancels out of NPVI, unless outcomes are missing.
    needs_response: bool = False

    @property
    def kind(self) -> ExposureKind:
        return "dosed"

    def as_feature(self, x: Features, exposure: Array) -> Features:
        return x.with_column(self.name, exposure + self.reference)

    def fit(self, trainer: Trainer) -> dict[ModelRole, CrossFit]:
        x, a = trainer.problem.x, trainer.problem.exposure
        fits = super().fit(trainer)
        fits[DOSE] = trainer.known.get(DOSE) or trainer.fit(
            trainer.learners.dose, x, a / self._extent, a != 0, False
        )
        return fits

    def predict(self, models: Mapping[ModelRole, Model], problem: Problem) -> dict[str, Prediction]:
        return {
            "q0": Prediction(self.regression(models, problem, 0, np.zeros(problem.x.size))),
            "q1": Prediction(self.regression(models, problem, 1, problem.exposure), sees_exposure=True),
            "dose": Prediction(np.clip(models[DOSE].predict(problem.x) * self._extent, *self.range)),
            **self._predict_propensities(models, problem),
        }

    def arms(
        self, exposure: Values, predicted: Mapping[str, Values], bounds: Bounds, ops: Ops
    ) -> tuple[tuple[Arm, ...], dict[str, Values]]:
        arms = super().arms(exposure, predicted, bounds, ops)[0]
        return arms, {"mu": arms[1].g * predicted["dose"]}

    def _fit_arm(self, trainer: Trainer, arm: int, inside: Array) -> CrossFit:
        if arm == 0 or self.needs_response or np.isnan(trainer.problem.outcome).any():
            return super()._fit_arm(trainer, arm, inside)
        return replace(trainer.fit_outcome(fit_mean, trainer.problem.x, inside), candidates=())

    def _columns(self, x: Features, arm: int, exposure: Array) -> Features:
        return self.as_feature(x, exposure) if arm else x

    @property
    def _extent(self) -> float:
        """The dose is modelled in these units, so that its own units do not matter."""
        return max(abs(end) for end in self.range)
