"""The interface of a kind of exposure, and the trainer that cross-fits its nuisance models."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

import numpy as np

from survtmle_spark.learners.base import CrossFit, Learner, Model, Task, fit_mean
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.problem import Bounds, Learners, Problem
from survtmle_spark.nuisance.rows import Arm
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Ops, Values
from survtmle_spark.progress import log

_SLOW_CELLS = 2_000_000  # From this many values on, a model takes long enough to be worth a line of log.
# Binary, categorical, semi-continuous (many rows at the reference), continuous, a panel's. These are stored.
ExposureKind = Literal["two", "levels", "dosed", "continuous", "cohorts"]
# What an estimand may need of a continuous exposure: E[Y | W], E[Y | A + δ, W], or E[Y | a, W] at any a.
Need = Literal["line", "shifts", "curve"]


class ModelRole(NamedTuple):
    """What one nuisance model predicts."""

    key: str  # its name in `details`
    target: str  # such as `outcome`, or `exposure` for the propensity score
    arm: str | None = None  # if there is such a model for each of several arms

    @property
    def of_outcome(self) -> bool:
        """Whether it is an outcome regression, and not a part of the weights that correct one."""
        return self.target.startswith("outcome")

    @property
    def of_response(self) -> bool:
        """Whether each response needs its own."""
        return self.of_outcome or self.target == "observed"


OUTCOME, DOSE, OBSERVED = (ModelRole(name, name) for name in ("outcome", "dose", "observed"))


@dataclass(frozen=True)
class Prediction:
    """One thing that the models say of each row, and the scale on which a surrogate should imitate it."""

    values: Array
    link: Literal["identity", "logit", "log"] = "identity"
    sees_exposure: bool = False


@dataclass(frozen=True)
class Regression:
    """What one nuisance model is fitted to."""

    learner: Learner
    x: Features
    y: Array  # NaN on the rows that it does not use
    probability: bool


def outcome_regression(problem: Problem, learner: Learner, x: Features, inside: Array | bool) -> Regression:
    """Its models predict the outcome scaled to [0, 1]."""
    low, high = problem.model_range
    y = np.where(inside, (problem.outcome - low) / (high - low), np.nan)
    return Regression(learner, x, y, problem.binary_outcome)


@dataclass(frozen=True)
class Trainer:
    """Cross-fits an exposure's models on one problem."""

    problem: Problem
    learners: Learners
    thinned: bool = False  # each model is trained on a quarter of its rows
    known: Mapping[ModelRole, CrossFit] = field(default_factory=dict)  # fits to reuse

    def fit_each(self, regressions: Mapping[ModelRole, Regression]) -> dict[ModelRole, CrossFit]:
        fits = {}
        for role, each in regressions.items():
            if role not in self.known and each.x.size * len(each.x.informative) >= _SLOW_CELLS:
                log.info("Fitting the model `%s`%s", role.key, " on a quarter of the rows" * self.thinned)
            rows = ~np.isnan(each.y)
            fits[role] = self.known.get(role) or self.fit(
                each.learner, each.x, each.y, rows, each.probability
            )
        return fits

    def fit(self, learner: Learner, x: Features, y: Array, rows: Array | None, probability: bool) -> CrossFit:
        """`rows` says which of the problem's rows to use, if not all."""
        problem = self.problem
        task = Task(
            x, y, problem.weight, problem.fold, problem.folds, probability, problem.seed, self.thinned
        )
        task = task.take(np.arange(len(y)) if rows is None else np.flatnonzero(rows))
        return learner(task) if task.is_learnable else fit_mean(task)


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
        """The names of its arms, the reference first. A continuous exposure has one arm."""

    @property
    def predicted_outcomes(self) -> int:
        """About how many values of a response its models predict for each row."""

    def in_arms(self, exposure: Values) -> list[Values]:
        """For each arm, whether a row is in it."""

    def as_feature(self, x: Features, exposure: Array) -> Features:
        """`x` with the exposure as one more column."""

    def regressions(
        self, problem: Problem, learners: Learners, fits: Mapping[ModelRole, CrossFit]
    ) -> dict[ModelRole, Regression]:
        """Its nuisance models, as data. One that builds on others is listed once they are among `fits`."""

    def fit(self, trainer: Trainer) -> dict[ModelRole, CrossFit]:
        """Cross-fit those, and any that are derived from them."""

    def predict(self, models: Mapping[ModelRole, Model], problem: Problem) -> dict[str, Prediction]:
        """The outcome's regression in arm k is named qk."""

    def arms(
        self, exposure: Values, predicted: Mapping[str, Values], bounds: Bounds, ops: Ops
    ) -> tuple[tuple[Arm, ...], dict[str, Values]]:
        """`Rows.arms` and `Rows.more`, from the predictions or from their surrogates."""
