"""The stack's two smooth candidates: a penalised GLM, and that GLM plus a spline of each number."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from survtmle_spark.core.arrays import Array, expit, mean
from survtmle_spark.core.features import Features
from survtmle_spark.core.learners import ridge
from survtmle_spark.core.learners.base import Task
from survtmle_spark.core.learners.matrices import Design, one_hot

_MOST_SPLINES = 20


@dataclass(frozen=True)
class AdditiveModel:
    intercept: float
    slopes: Mapping[str, float]
    effects: Mapping[str, Array]  # by category, of each level
    curves: Mapping[str, BSpline]
    probability: bool

    def linear(self, features: Features) -> Array:
        total = np.full(features.size, self.intercept)
        for name, slope in self.slopes.items():
            total += slope * features.columns[name]
        for name, effect in self.effects.items():
            total += effect[features.columns[name]]
        for name, curve in self.curves.items():
            total += curve(np.clip(features.columns[name], curve.t[0], curve.t[-1]))
        return total

    def predict(self, features: Features) -> Array:
        return expit(self.linear(features)) if self.probability else self.linear(features)


@dataclass(frozen=True)
class AdditiveFit:
    models: list[AdditiveModel]
    linear: Array  # rows × folds: each fold's linear predictor on every row of the task


def fit_additive(task: Task, *, splines: bool) -> AdditiveFit:
    x = task.x
    numbers = x.matrix(x.numeric)
    centre, spread = numbers.mean(axis=0), numbers.std(axis=0)
    spread[np.ptp(numbers, axis=0) == 0] = np.inf
    bases = _bases(task) if splines else {}
    dense = [np.ones((x.size, 1)), (numbers - centre) / spread]
    dense += [basis(x.columns[name]) for name, basis in bases.items()]
    levels = [one_hot(x.columns[name], len(x.levels[name])) for name in x.categorical]
    design = Design.of(dense, levels)

    widths = [block.shape[1] for block in dense + levels]
    # Slopes are shrunk far less than curves and levels: a linear trend is seldom noise.
    tuned = np.repeat([0.0, 0.02] + [1.0] * len(bases) + [0.1] * len(levels), widths)
    fits = ridge.fit_folds(design, task, tuned, np.full(len(tuned), 1e-4))

    def model(coefficients: Array) -> AdditiveModel:
        intercept, slopes, *rest = np.split(coefficients, np.cumsum(widths)[:-1])
        curves = {
            name: BSpline(basis.t, basis.c @ part, basis.k)
            for (name, basis), part in zip(bases.items(), rest, strict=False)
        }
        return AdditiveModel(
            float(intercept[0] - slopes @ (centre / spread)),
            dict(zip(x.numeric, slopes / spread, strict=True)),
            dict(zip(x.categorical, rest[len(bases) :], strict=True)),
            curves,
            task.probability,
        )

    return AdditiveFit([model(fit) for fit in fits], design.times(np.column_stack(fits)))


def _bases(task: Task) -> dict[str, BSpline]:
    """Smooth steps at each column's quantiles. Ridge on their heights penalises a curve's roughness."""
    pieces = int(np.clip(len(task.y) ** 0.2, 3, 10))
    knots = {
        name: np.unique(np.quantile(task.x.columns[name], np.linspace(0, 1, pieces + 1)))
        for name in task.x.numeric
    }
    names = [name for name in knots if np.unique(task.x.columns[name][:2000]).size > 2]
    if len(names) > _MOST_SPLINES:
        names = sorted(names, key=lambda name: -_explained(task, name, knots[name]))[:_MOST_SPLINES]
    bases = {}
    for name in names:
        padded = np.pad(knots[name], 3, mode="edge")
        size = len(padded) - 4
        bases[name] = BSpline(padded, np.tri(size, size - 1, -1), 3)
    return bases


def _explained(task: Task, name: str, knots: Array) -> float:
    band = np.searchsorted(knots, task.x.columns[name])
    sums = np.bincount(band, task.weight * (task.y - mean(task.y, task.weight)))
    return float((sums**2 / np.maximum(np.bincount(band, task.weight), 1e-12)).sum())
