"""Platt scaling of out-of-fold probabilities.

Penalties and early stopping pull probabilities toward the mean. That costs little loss, but their
inverses are weights, and weights that are too even make an interval too narrow.
"""

from dataclasses import dataclass

import numpy as np

from survtmle_spark.learners.base import Model, Task
from survtmle_spark.learners.features import Features
from survtmle_spark.numeric.arrays import Array, logit
from survtmle_spark.numeric.ops import expit

_PRIOR_PRECISION = 25.0  # the shift and the slope are expected within about 0.2 of 0 and 1


@dataclass(frozen=True)
class Calibrated:
    model: Model
    shift: float
    slope: float

    def predict(self, features: Features) -> Array:
        return expit(self.shift + self.slope * logit(self.model.predict(features)))


def calibrated(models: list[Model], held_out: Array, task: Task) -> list[Model]:
    """Rescale models of a probability to fit their held-out predictions. Others are left as they are."""
    if not task.probability:
        return models
    logits = logit(held_out)
    centre = float(np.median(logits))
    design = np.column_stack([np.ones(len(logits)), logits - centre])
    change = np.zeros(2)
    for _ in range(4):  # Newton's method, from a start that is nearly right
        fitted = expit(logits + design @ change)
        hessian = design.T @ (
            design * (task.weight * fitted * (1 - fitted))[:, None]
        ) + _PRIOR_PRECISION * np.eye(2)
        step = np.linalg.solve(
            hessian, (task.weight * (task.y - fitted)) @ design - _PRIOR_PRECISION * change
        )
        change += np.clip(step, -0.2, 0.2)
    return [
        Calibrated(model, float(change[0] - change[1] * centre), float(1 + change[1])) for model in models
    ]
