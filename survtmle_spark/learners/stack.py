"""The default learner, a super learner: a GLM, an additive model and boosted trees, mixed by their loss."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from survtmle_spark.learners.additive import AdditiveModel, fit_additive, linked, strongest
from survtmle_spark.learners.base import CrossFit, Mixture, Model, Task
from survtmle_spark.learners.boost import boost_folds
from survtmle_spark.learners.features import Features
from survtmle_spark.learners.products import Product, missed_products
from survtmle_spark.learners.tuning import calibrated
from survtmle_spark.numeric.arrays import Array

_NAMES = ("glm", "additive", "boost")
_MOST_FLEXIBLE = 40
_LEAST_SHARE = 0.02  # a candidate with a smaller share changes little and still costs a prediction


def fit_stack(task: Task) -> CrossFit:
    line = linked(fit_additive(task, splines=()), task)
    products = missed_products(task, line.held_out(task))
    flexible = _screened(task, products) if task.is_wide else task.x
    curves = linked(fit_additive(task, splines=flexible.numeric, products=products), task)
    # Trees need hundreds of rounds to build a trend, so for a number they start from the additive
    # model. A probability is often a rule with thresholds, which a smooth start would only blur.
    trees, boosted = boost_folds(replace(task, x=flexible), None if task.probability else curves)
    predictions = np.column_stack([line.held_out(task), curves.held_out(task), boosted])
    shares = best_shares(task, predictions)
    families: list[Sequence[Model]] = [line.models, curves.models, trees]
    used = shares
    if not task.probability:
        # The trees start from the additive model. Giving it their share too saves evaluating it twice.
        families[2] = [replace(each, start=AdditiveModel(0.0, {}, {}, {}, {}, False)) for each in trees]
        used = shares + np.array([0, shares[2], 0])
    models: list[Model] = [
        Mixture([(float(share), model) for share, model in zip(used, parts, strict=True) if share])
        for parts in zip(*families, strict=True)
    ]
    candidates = [
        {"name": name, "loss": task.loss(column), "weight": float(share)}
        for name, column, share in zip(_NAMES, predictions.T, shares, strict=True)
    ]
    return calibrated(CrossFit(models, candidates), predictions @ shares, task)


def _screened(task: Task, products: Sequence[Product]) -> Features:
    """The columns of a wide table that get splines and trees. The others keep their linear terms."""
    kept = {*strongest(task, _MOST_FLEXIBLE), *task.x.categorical}
    kept |= {factor.name for each in products for factor in (each.left, each.right)}
    return replace(task.x, informative=tuple(name for name in task.x.informative if name in kept))


def best_shares(task: Task, predictions: Array) -> Array:
    """The convex combination with the least loss. A mixture of probabilities is a probability."""
    count = predictions.shape[1]
    even = np.full(count, 1 / count)
    unit = max(task.loss(predictions @ even), 1e-30) / 100

    def loss_and_gradient(shares: Array) -> tuple[float, Array]:
        mixed = predictions @ shares
        scale = np.maximum(mixed * (1 - mixed), 1e-12) if task.probability else 0.5
        gradient = (task.weight * (mixed - task.y) / scale) @ predictions / task.weight.sum()
        return task.loss(mixed) / unit, gradient / unit

    sums_to_one = {"type": "eq", "fun": lambda shares: shares.sum() - 1, "jac": np.ones_like}
    found = minimize(
        loss_and_gradient, even, jac=True, method="SLSQP", bounds=[(0, 1)] * count, constraints=sums_to_one
    ).x
    # Rounding hides the optimiser's last digits, which differ between equivalent inputs.
    shares = np.where(found >= _LEAST_SHARE, found.round(2), 0.0)
    return shares / shares.sum() if shares.any() else even
