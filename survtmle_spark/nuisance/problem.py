"""What the estimator is given: one exposure and one outcome on weighted rows, and the learners to use."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.learners.base import Learner
from survtmle_spark.learners.features import Features
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Values


@dataclass(frozen=True)
class Learners:
    outcome: Learner
    exposure: Learner  # of the propensity score
    dose: Learner  # of a numeric exposure's mean
    observed: Learner  # of the chance that the outcome is not missing
    joint: bool  # one outcome model with the exposure as a column, rather than one for each arm
    outcome_as_number: Learner | None = None  # if `outcome` is a classifier, and so cannot predict a number


@dataclass(frozen=True)
class Problem:
    x: Features
    exposure: Array  # as its `Exposure` codes it
    outcome: Array  # NaN where it is missing
    weight: Array
    count: Array  # how many identical rows each one stands for. It is already in `weight`
    fold: Array
    folds: int
    seed: int
    binary_outcome: bool
    outcome_range: tuple[float, float]  # in the whole table
    model_range: tuple[float, float]  # of the outcome, which its models see as [0, 1]
    known_propensity: Array | None = None  # of a two-armed exposure
    by_period: Array | None = None  # in a panel, the outcome as rows × periods

    def take(self, rows: Array) -> Problem:
        arrays: dict[str, Values] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, x=self.x.take(rows), **arrays)
