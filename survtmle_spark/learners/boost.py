"""Gradient-boosted trees from LightGBM. The folds grow together and stop on their pooled loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from survtmle_spark.learners.additive import AdditiveFit, AdditiveModel
from survtmle_spark.learners.base import CrossFit, Task
from survtmle_spark.learners.features import Features
from survtmle_spark.learners.tuning import calibrated
from survtmle_spark.numeric.arrays import Array, effective_size, logit, mean
from survtmle_spark.numeric.ops import expit
from survtmle_spark.numeric.threads import threads_for

_MOST_ROUNDS = 400
_ROUNDS_PER_CHECK = 4
_PATIENCE = 2  # checks without progress


@dataclass(frozen=True)
class BoostedModel:
    start: AdditiveModel
    booster: Any
    rounds: int
    names: list[str]  # of the columns that the trees see

    def predict(self, features: Features) -> Array:
        linear = self.start.linear(features)
        if self.rounds:
            linear += self.booster.predict(
                features.matrix(self.names),
                num_iteration=self.rounds,
                raw_score=True,
                num_threads=threads_for(features.size),
            )
        return expit(linear) if self.start.probability else linear


def fit_boost(task: Task) -> CrossFit:
    models, predictions = boost_folds(task)
    candidate = {"name": "boost", "loss": task.loss(predictions), "weight": 1.0}
    return calibrated(CrossFit(models, [candidate]), predictions, task)


def boost_folds(task: Task, start: AdditiveFit | None = None) -> tuple[list[BoostedModel], Array]:
    """The folds' models and their out-of-fold predictions. The trees add to `start`, or to the mean."""
    import lightgbm

    start = start or _flat_start(task)
    parameters = _parameters(task)
    names = list(task.x.informative)
    categories = [index for index, name in enumerate(names) if name in task.x.levels]
    # The folds are subsets of one data set, so the columns are binned once.
    data: Any = lightgbm.Dataset(
        task.x.matrix(names), task.y, weight=task.weight, categorical_feature=categories, params=parameters
    ).construct()
    boosters, held_out = [], []
    for fold, (train, test) in enumerate(task.splits()):
        parts = [data.subset(rows).construct() for rows in (train, test)]
        for part, rows in zip(parts, (train, test), strict=True):
            part.set_init_score(start.linear[rows, fold])
        boosters.append(lightgbm.Booster(parameters, parts[0]).add_valid(parts[1], "held out"))
        held_out.append(test)

    best, best_rounds = start.held_out(task), 0
    best_loss = task.loss(best)
    for rounds in range(_ROUNDS_PER_CHECK, _MOST_ROUNDS + 1, _ROUNDS_PER_CHECK):
        predictions = np.empty(len(task.y))
        for booster, rows in zip(boosters, held_out, strict=True):
            predictions[rows] = _grow(booster)
        loss = task.loss(predictions)
        # A gain below the loss of one average row is noise, and more trees make every prediction slower.
        if loss < best_loss * (1 - 1 / len(task.y)):
            best, best_rounds, best_loss = predictions, rounds, loss
        elif rounds - best_rounds >= _PATIENCE * _ROUNDS_PER_CHECK:
            break
    pairs = zip(start.models, boosters, strict=True)
    return [BoostedModel(model, booster.free_dataset(), best_rounds, names) for model, booster in pairs], best


def _grow(booster: Any) -> Array:
    """Add some trees, and return the running predictions that LightGBM keeps for the held-out rows."""
    for _ in range(_ROUNDS_PER_CHECK):
        booster.update()
    kept: list[Array] = []

    def keep(predictions: Array, _: Any) -> tuple[str, float, bool]:
        kept.append(predictions)
        return "", 0.0, False

    booster.eval_valid(keep)
    return kept[0]


def _flat_start(task: Task) -> AdditiveFit:
    levels = np.array([mean(task.y[train], task.weight[train]) for train, _ in task.splits()])
    levels = logit(np.clip(levels, 1e-6, 1 - 1e-6)) if task.probability else levels
    models = [AdditiveModel(float(level), {}, {}, {}, {}, task.probability) for level in levels]
    return AdditiveFit(models, np.broadcast_to(levels, (len(task.y), task.folds)))


def _parameters(task: Task) -> dict[str, Any]:
    size = effective_size(task.weight)
    return {
        "objective": "binary" if task.probability else "l2",
        "metric": "none",
        "learning_rate": 0.2,
        "num_leaves": int(np.clip(size ** (1 / 3) / 3, 4, 31)),
        "min_data_in_leaf": int(np.clip(np.sqrt(len(task.y)) / 2, 5, 200)),
        "min_data_per_group": 20,
        "lambda_l2": 2.0,
        "max_bin": 255 if size < 20_000 else 1023,  # finer bins place a step more exactly
        "feature_pre_filter": False,
        "deterministic": True,
        "force_col_wise": True,
        "num_threads": threads_for(len(task.y)),
        "seed": task.seed % 2**31,
        "verbosity": -1,
    }
