"""A semi-continuous exposure: a number with many rows at its reference, coded as its distance from there."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.learners.base import CrossFit, Model
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.exposures.base import (
    DOSE,
    ExposureKind,
    ModelRole,
    Prediction,
    Regression,
    Trainer,
)
from survtmle_spark.nuisance.exposures.levels import Levels
from survtmle_spark.nuisance.problem import Bounds, Learners, Problem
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

    def regressions(
        self, problem: Problem, learners: Learners, fits: Mapping[ModelRole, CrossFit]
    ) -> dict[ModelRole, Regression]:
        found, x, a = super().regressions(problem, learners, fits), problem.x, problem.exposure
        if self._cancels(problem, learners):
            exposed = self._outcome_role(1)
            found[exposed] = replace(found[exposed], x=replace(x, informative=()))
        return found | {DOSE: Regression(learners.dose, x, np.where(a != 0, a / self._extent, np.nan), False)}

    def fit(self, trainer: Trainer) -> dict[ModelRole, CrossFit]:
        fits, exposed = super().fit(trainer), self._outcome_role(1)
        if self._cancels(trainer.problem, trainer.learners):
            fits[exposed] = replace(fits[exposed], candidates=())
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

    def _cancels(self, problem: Problem, learners: Learners) -> bool:
        """Whether a constant will do for the outcome among the exposed, with no model to report."""
        return not (learners.joint or self.needs_response or np.isnan(problem.outcome).any())

    def _columns(self, x: Features, arm: int, exposure: Array) -> Features:
        return self.as_feature(x, exposure) if arm else x

    @property
    def _extent(self) -> float:
        """The dose is modelled in these units, so that its own units do not matter."""
        return max(abs(end) for end in self.range)
