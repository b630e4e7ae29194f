"""What every learner is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from survtmle_spark.learners.features import Features
from survtmle_spark.numeric.arrays import Array, mean

_GOLDEN_RATIO = (1 + 5**0.5) / 2  # the fractions of its multiples spread evenly
_WIDE = 100


class Model(Protocol):
    def predict(self, features: Features) -> Array: ...


@dataclass(frozen=True)
class Task:
    """Regress `y` on `x`. The weights average 1; `probability` says that `y` is 0 or 1."""

    x: Features
    y: Array
    weight: Array
    fold: Array
    folds: int
    probability: bool
    seed: int
    thinned: bool = False  # each model is trained on a quarter of the rows that it could have

    @property
    def is_learnable(self) -> bool:
        """Every training set must vary in its target, and every fold must have rows."""
        return bool(self.x.informative) and all(
            len(test) and len(train) > 1 and np.ptp(self.y[train]) > 0 for train, test in self.splits()
        )

    @property
    def is_wide(self) -> bool:
        """Whether it has so many columns that the learners should trade a little accuracy for time."""
        return len(self.x.informative) > _WIDE

    def take(self, rows: Array) -> Task:
        weight = self.weight[rows] / self.weight[rows].mean()
        return replace(self, x=self.x.take(rows), y=self.y[rows], weight=weight, fold=self.fold[rows])

    def splits(self) -> Iterator[tuple[Array, Array]]:
        """For each fold, the rows to train on and the rows to predict. One fold means no split."""
        # Rows are ranked from the next fold on, so that thinned models have as few rows in common as can be.
        within = np.arange(len(self.y)) * _GOLDEN_RATIO % 1 if self.thinned else 0
        most = (self.folds - 1) / (4 if self.thinned else 1)
        for fold in range(self.folds):
            held_out = np.flatnonzero(self.fold == fold)
            train = np.flatnonzero((self.fold - fold - 1) % self.folds + within < most)
            yield (held_out if self.folds == 1 else train), held_out

    def loss(self, predictions: Array) -> float:
        """The weighted log loss of a probability, or else the weighted squared error."""
        if not self.probability:
            return mean((self.y - predictions) ** 2, self.weight)
        likelihood = np.where(self.y == 1, predictions, 1 - predictions)
        return -mean(np.log(np.maximum(likelihood, 1e-12)), self.weight)


@dataclass(frozen=True)
class CrossFit:
    """One model for each fold, trained without that fold."""

    models: Sequence[Model]
    candidates: Sequence[dict[str, Any]] = field(default=())  # name, loss and weight, for the report

    def predict(self, features: Features, fold: Array) -> Array:
        """Predict each row with the model of its fold."""
        if len(self.models) == 1:
            return self.models[0].predict(features)
        predictions = np.empty(features.size)
        for index, model in enumerate(self.models):
            rows = np.flatnonzero(fold == index)
            if len(rows):
                predictions[rows] = model.predict(features.take(rows))
        return predictions

    def mapped(self, function: Callable[[Array], Array]) -> CrossFit:
        return replace(self, models=[Mapped(model, function) for model in self.models])

    def candidates_with(self, other: dict[str, Any]) -> list[dict[str, Any]]:
        """Its candidates, once they have made room for another."""
        left = 1 - other["weight"]
        return [*({**each, "weight": each["weight"] * left} for each in self.candidates), other]


Learner = Callable[[Task], CrossFit]


@dataclass(frozen=True)
class Constant:
    value: float

    def predict(self, features: Features) -> Array:
        return np.full(features.size, self.value)


@dataclass(frozen=True)
class Mapped:
    """A model whose predictions go through a function."""

    model: Model
    function: Callable[[Array], Array]

    def predict(self, features: Features) -> Array:
        return self.function(self.model.predict(features))


@dataclass(frozen=True)
class Mixture:
    parts: Sequence[tuple[float, Model]]  # each with its share

    def predict(self, features: Features) -> Array:
        return np.sum([share * model.predict(features) for share, model in self.parts], axis=0)


def fit_mean(task: Task) -> CrossFit:
    """The weighted mean, for a task with nothing to learn from."""
    average = mean(task.y, task.weight)
    return CrossFit([Constant(average)] * task.folds, [{"name": "mean", "weight": 1.0}])


def assign_folds(balance_on: Sequence[Array], folds: int, seed: int) -> Array:
    """Random folds, stratified by the keys in `balance_on`. The last key is balanced most exactly."""
    size = len(balance_on[0])
    order = np.lexsort((np.random.default_rng(seed).random(size), *balance_on))
    fold = np.empty(size, dtype=np.int64)
    fold[order] = np.arange(size) % folds
    return fold
