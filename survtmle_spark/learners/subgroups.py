"""Learners that fit every subgroup well, and not only the table as a whole.

Under the design's weights a small subgroup is a small part of the loss, however many of its rows were
drawn. A model may then miss what confounds that subgroup alone, which would bias its estimate.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survtmle_spark.learners.base import CrossFit, Learner, Model, Task
from survtmle_spark.learners.features import Features
from survtmle_spark.learners.stack import best_shares
from survtmle_spark.numeric.arrays import Array, mean

_LEAST_ROWS, _ENOUGH_ROWS = 25, 250


@dataclass(frozen=True)
class _BySubgroup:
    everyone: Model
    column: str
    own: Mapping[int, tuple[float, Model]]  # by the subgroup's code: its own model's share, and that model

    def predict(self, features: Features) -> Array:
        predictions = self.everyone.predict(features)
        for code, rows in positions_by_code(features, self.column).items():
            if code in self.own:
                share, model = self.own[code]
                predictions[rows] += share * (model.predict(features.take(rows)) - predictions[rows])
        return predictions


def evened(learner: Learner, column: str) -> Learner:
    """Weight each subgroup by its sampled rows. It is a covariate, so the true regression is unchanged."""

    def fit(task: Task) -> CrossFit:
        return learner(replace(task, weight=evened_weights(task.weight, task.x.columns[column])))

    return fit


def evened_weights(weight: Array, code: Array) -> Array:
    return weight * np.bincount(code)[code] / np.bincount(code, weight)[code]


def by_subgroup(learner: Learner, column: str) -> Learner:
    """A model for everyone and one of each subgroup's own, mixed by their out-of-fold loss there."""

    def fit(task: Task) -> CrossFit:
        everyone = learner(task)
        shared = everyone.predict(task.x, task.fold)
        alone, shares, own = shared.copy(), np.zeros(len(shared)), {}
        groups = positions_by_code(task.x, column)
        # Among hundreds of small subgroups, some own models win by luck and then give extreme weights.
        least = np.clip(2 * len(groups), _LEAST_ROWS, _ENOUGH_ROWS)
        for code, rows in groups.items():
            if not least <= len(rows) < len(shared) or not (part := task.take(rows)).is_learnable:
                continue
            fitted = learner(part)
            alone[rows] = fitted.predict(part.x, part.fold)
            if share := _own_share(part, shared[rows], alone[rows]):
                shares[rows], own[code] = share, (share, fitted.models)
        models = [
            _BySubgroup(model, column, {code: (share, each[fold]) for code, (share, each) in own.items()})
            for fold, model in enumerate(everyone.models)
        ]
        candidate = {"name": "by subgroup", "loss": task.loss(alone), "weight": mean(shares, task.weight)}
        return CrossFit(models, everyone.candidates_with(candidate))

    return fit


def _own_share(task: Task, shared: Array, own: Array) -> float:
    """The share of the subgroup's own model, or 0 if it gains no more than it would from noise alone."""
    both = np.column_stack([shared, own])
    shares = best_shares(task, both)
    return float(shares[1]) if task.loss(both @ shares) < task.loss(shared) * (1 - 1 / len(own)) else 0.0


def positions_by_code(features: Features, column: str) -> dict[int, Array]:
    codes = features.columns[column]
    return pd.Series(codes).groupby(codes).indices
