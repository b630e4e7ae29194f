"""What the rest of the estimator asks of an exposure, and what it offers one in return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from survtmle_spark.learners.base import CrossFit, Learner, Model, Task, fit_mean
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.bounds import Bounds
from survtmle_spark.nuisance.problem import Learners, Problem
from survtmle_spark.nuisance.rows import Arm
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Ops, Values

# Two values; three or more levels; a number with many rows at its reference; any number.
ExposureKind = Literal["two", "levels", "dosed", "continuous"]
# What an estimand may ask of an amount: E[Y | W], the regression at shifted amounts, or at any amount.
Need = Literal["line", "shifts", "curve"]


@dataclass(frozen=True)
class Prediction:
    """One thing that the models say of each row, and how a stand-in should imitate it."""

    values: Array
    link: Literal["identity", "logit", "log"] = "identity"
    sees_exposure: bool = False


@dataclass(frozen=True)
class Trainer:
    """Cross-fits an exposure's models on one problem."""

    problem: Problem
    learners: Learners
    thinned: bool = False  # each model is trained on a quarter of its rows
    known: Mapping[str, CrossFit] = field(default_factory=dict)  # by role: fits that need not be made again

    def fit(self, learner: Learner, x: Features, y: Array, rows: Array | None, probability: bool) -> CrossFit:
        """`rows` says which of the problem's rows to use, if not all."""
        problem = self.problem
        task = Task(
            x, y, problem.weight, problem.fold, problem.folds, probability, problem.seed, self.thinned
        )
        task = task.take(np.arange(len(y)) if rows is None else np.flatnonzero(rows))
        return learner(task) if task.is_learnable else fit_mean(task)

    def fit_outcome(self, learner: Learner, x: Features, rows: Array | bool = True) -> CrossFit:
        """Its models predict the outcome scaled to [0, 1]."""
        y, (low, high) = self.problem.outcome, self.problem.model_range
        return self.fit(
            learner, x, (y - low) / (high - low), rows & ~np.isnan(y), self.problem.binary_outcome
        )


def unscaled(scaled: Array, problem: Problem) -> Array:
    """An outcome model's prediction, in the outcome's own units and range."""
    low, high = problem.model_range
    return low + (high - low) * np.clip(scaled, 0.0, 1.0)


class Exposure(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def kind(self) -> ExposureKind: ...

    @property
    def labels(self) -> tuple[str, ...]:
        """Of its arms, the reference first. A continuous exposure has one arm."""

    def in_arms(self, exposure: Values) -> list[Values]:
        """For each arm, whether a row is in it."""

    def as_feature(self, x: Features, exposure: Array) -> Features:
        """`x` with the exposure as one more column."""

    def fit(self, trainer: Trainer) -> dict[str, CrossFit]:
        """Its models by role. The role of any model that depends on the outcome starts with "outcome"."""

    def predict(self, models: Mapping[str, Model], problem: Problem) -> dict[str, Prediction]:
        """The outcome's regression in arm k is named qk."""

    def arms(
        self, exposure: Values, predicted: Mapping[str, Values], bounds: Bounds, ops: Ops
    ) -> tuple[tuple[Arm, ...], dict[str, Values]]:
        """`Rows.arms` and `Rows.more`, from the predictions or from their stand-ins."""
