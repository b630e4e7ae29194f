"""The stack's two smooth candidates: a penalised GLM, and that GLM plus splines and products."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from survtmle_spark.learners import ridge
from survtmle_spark.learners.base import Task
from survtmle_spark.learners.features import Features
from survtmle_spark.learners.products import Product
from survtmle_spark.learners.ridge import ModelMatrix, one_hot
from survtmle_spark.numeric.arrays import Array, effective_size, mean
from survtmle_spark.numeric.ops import expit

_MOST_SPLINES = 20
# A link function must lower the total loss by that of this many rows. One fitted to noise has extreme
# tails, and so gives extreme inverse propensity weights.
_LINK_GAIN = 16
# Shrinking a category's effects in both nuisance models leaves some of its confounding in the estimate.
# So they are undersmoothed: they get only this share of the penalty that predicts best.
_UNDERSMOOTHING = 0.25


@dataclass(frozen=True)
class Curve:
    """A cubic spline, flat beyond its knots. As polynomials it is several times faster than scipy's."""

    knots: Array
    coefficients: Array  # powers × pieces, the highest first, about each piece's left end

    @staticmethod
    def of(spline: BSpline) -> Curve:
        knots = np.unique(spline.t)
        return Curve(
            knots, np.array([spline(knots[:-1], power) / math.factorial(power) for power in (3, 2, 1, 0)])
        )

    def __call__(self, values: Array) -> Array:
        values, passed = np.clip(values, self.knots[0], self.knots[-1]), np.zeros(len(values), dtype=np.int8)
        for knot in self.knots[1:-1]:
            passed += values >= knot
        piece = passed.astype(np.intp)
        along, total = values - self.knots.take(piece), self.coefficients[0].take(piece)
        for by_piece in self.coefficients[1:]:
            total *= along
            total += by_piece.take(piece)
        return total


@dataclass(frozen=True)
class AdditiveModel:
    intercept: float
    slopes: Mapping[str, float]
    effects: Mapping[str, Array]  # by category, of each level
    curves: Mapping[str, Curve]
    products: Mapping[Product, float]
    probability: bool
    link: AdditiveModel | None = None  # an estimated inverse link: a spline of the sum of the terms

    def linear(self, features: Features) -> Array:
        total = np.full(features.size, self.intercept)
        for name, slope in self.slopes.items():
            total += slope * features.columns[name]
        for name, effect in self.effects.items():
            total += effect[features.columns[name]]
        for name, curve in self.curves.items():
            total += curve(features.columns[name])
        for product, slope in self.products.items():
            total += slope * product.values(features)
        return self.link.linear(_as_features(total)) if self.link else total

    def predict(self, features: Features) -> Array:
        return expit(self.linear(features)) if self.probability else self.linear(features)


@dataclass(frozen=True)
class AdditiveFit:
    models: list[AdditiveModel]
    linear: Array  # rows × folds: each fold's linear predictor on every row of the task

    def held_out_linear(self, task: Task) -> Array:
        return self.linear[np.arange(len(task.y)), task.fold]

    def held_out(self, task: Task) -> Array:
        return expit(self.held_out_linear(task)) if task.probability else self.held_out_linear(task)


def fit_additive(task: Task, *, splines: Sequence[str], products: Sequence[Product] = ()) -> AdditiveFit:
    """Every column gets a linear term, and some of those in `splines` get a curve."""
    x = task.x
    numbers = x.matrix(x.numeric)
    centre, spread = numbers.mean(axis=0), numbers.std(axis=0)
    spread[np.ptp(numbers, axis=0) == 0] = np.inf
    bases = _bases(task, splines)
    crossed = np.array([each.values(x) for each in products]).reshape(-1, x.size).T
    dense = [np.ones((x.size, 1)), (numbers - centre) / spread, crossed]
    dense += [basis(x.columns[name]) for name, basis in bases.items()]
    levels = [one_hot(x.columns[name], len(x.levels[name])) for name in x.categorical]
    design = ModelMatrix.of(dense, levels)

    widths = [block.shape[1] for block in dense + levels]
    # Slopes are shrunk far less than curves and levels: a linear trend is seldom noise.
    tuned = np.repeat([0.0, 0.02, 0.02] + [1.0] * len(bases) + [0.1] * len(levels), widths)
    undersmoothing = np.repeat([1.0] * len(dense) + [_UNDERSMOOTHING] * len(levels), widths)
    fits = ridge.fit_folds(design, task, tuned, undersmoothing)

    def model(coefficients: Array) -> AdditiveModel:
        intercept, slopes, by_product, *rest = np.split(coefficients, np.cumsum(widths)[:-1])
        curves = {
            name: Curve.of(BSpline(basis.t, basis.c @ part, basis.k))
            for (name, basis), part in zip(bases.items(), rest, strict=False)
        }
        return AdditiveModel(
            float(intercept[0] - slopes @ (centre / spread)),
            dict(zip(x.numeric, slopes / spread, strict=True)),
            dict(zip(x.categorical, rest[len(bases) :], strict=True)),
            curves,
            dict(zip(products, by_product, strict=True)),
            task.probability,
        )

    return AdditiveFit([model(fit) for fit in fits], design.times(np.column_stack(fits)))


def linked(fit: AdditiveFit, task: Task) -> AdditiveFit:
    """Add an estimated link function if that clearly lowers the loss, as it does where effects multiply."""
    on_sum = replace(task, x=_as_features(fit.held_out_linear(task)))
    bent = fit_additive(on_sum, splines=on_sum.x.numeric)
    to_beat = task.loss(bent.held_out(task)) * (1 + _LINK_GAIN / effective_size(task.weight))
    # The link must beat a straight line too, whose only gain would be to undo the undersmoothing.
    if task.loss(fit.held_out(task)) < to_beat or (
        task.loss(fit_additive(on_sum, splines=()).held_out(task)) < to_beat
    ):
        return fit
    return AdditiveFit(
        [replace(model, link=link) for model, link in zip(fit.models, bent.models, strict=True)],
        np.column_stack([link.linear(_as_features(fit.linear[:, k])) for k, link in enumerate(bent.models)]),
    )


def _as_features(values: Array) -> Features:
    return Features({"sum": values}, {}, len(values), ("sum",))


def _bases(task: Task, columns: Sequence[str]) -> dict[str, BSpline]:
    """Smooth steps at each column's quantiles. Ridge on their heights penalises a curve's roughness."""
    pieces = int(np.clip(len(task.y) ** 0.2, 3, 10))
    knots = {name: _knots(task.x.columns[name], pieces) for name in columns}
    names = [name for name in knots if np.unique(task.x.columns[name][:2000]).size > 2]
    if len(names) > _MOST_SPLINES:
        names = sorted(names, key=lambda name: -_explained(task, name, knots[name]))[:_MOST_SPLINES]
    bases = {}
    for name in names:
        padded = np.pad(knots[name], 3, mode="edge")
        size = len(padded) - 4
        bases[name] = BSpline(padded, np.tri(size, size - 1, -1), 3)
    return bases


def strongest(task: Task, count: int) -> list[str]:
    """The numeric columns whose quintiles explain most of the target, beyond what they would of noise."""
    noise = mean(task.weight * (task.y - mean(task.y, task.weight)) ** 2, task.weight)

    def excess(name: str) -> float:
        knots = _knots(task.x.columns[name][:: task.x.size // 500 + 1], 5)
        return _explained(task, name, knots) - noise * len(knots)

    return sorted(task.x.numeric, key=excess, reverse=True)[:count]


def _knots(values: Array, pieces: int) -> Array:
    return np.unique(np.quantile(values, np.linspace(0, 1, pieces + 1)))


def _explained(task: Task, name: str, knots: Array) -> float:
    """The target's sum of squares between the bands that the knots mark off."""
    band = np.searchsorted(knots, task.x.columns[name])
    sums = np.bincount(band, task.weight * (task.y - mean(task.y, task.weight)))
    return float((sums**2 / np.maximum(np.bincount(band, task.weight), 1e-12)).sum())
