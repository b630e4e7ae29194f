"""Weighted linear and logistic regression, from statsmodels."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survtmle_spark.errors import DataError
from survtmle_spark.learners import ridge
from survtmle_spark.learners.base import CrossFit, Learner, Task
from survtmle_spark.learners.features import Features
from survtmle_spark.learners.formula import FormulaTerm, formula_terms, main_terms
from survtmle_spark.learners.ridge import ModelMatrix, one_hot
from survtmle_spark.numeric.arrays import Array, independent_columns
from survtmle_spark.numeric.ops import expit

_STILL_MOVING = 0.5  # in logits. Where a column separates the classes, every iteration adds about 1
_PRIOR_LOGITS = 2.5
_NOT_FINITE = (
    "A term of a formula is not finite on every sampled row, as log(x) is not where x <= 0. "
    "Change the formula, or leave those rows out with `where`."
)


@dataclass(frozen=True)
class LinearModel:
    terms: Sequence[FormulaTerm]
    coefficients: Sequence[Array]  # for each term, by level
    probability: bool

    def predict(self, features: Features) -> Array:
        linear = np.zeros(features.size)
        for term, by_level in zip(self.terms, self.coefficients, strict=True):
            linear += term.product(features) * by_level[term.level(features) if term.categories else 0]
        if not np.isfinite(linear).all():
            raise DataError(_NOT_FINITE)
        return expit(linear) if self.probability else linear


def glm(formula: str | None = None, crossed_with: str | None = None) -> Learner:
    """Without a formula: main terms, and their products with the column `crossed_with`."""

    def fit(task: Task) -> CrossFit:
        terms = formula_terms(formula, task.x) if formula else main_terms(task.x, crossed_with)
        terms.sort(key=lambda term: bool(term.categories))  # the model matrix has categories last
        edges = np.cumsum([term.width(task.x) for term in terms])
        design = _design(terms, task.x)
        fits = [_fit(design, task, train) for train, _ in task.splits()]
        models = [LinearModel(terms, np.split(fit, edges[:-1]), task.probability) for fit in fits]
        loss = task.loss(CrossFit(models).predict(task.x, task.fold))
        return CrossFit(models, [{"name": "glm", "loss": loss, "weight": 1.0}])

    return fit


def _design(terms: Sequence[FormulaTerm], x: Features) -> ModelMatrix:
    numbers, levels = [], []
    for term in terms:
        product = term.product(x) * np.ones(x.size)
        if not np.isfinite(product).all():
            raise DataError(_NOT_FINITE)
        if term.categories:
            levels.append(one_hot(term.level(x), term.width(x), product))
        else:
            numbers.append(product[:, None])
    return ModelMatrix.of(numbers, levels)


def _fit(design: ModelMatrix, task: Task, rows: Array) -> Array:
    """Coefficients from these rows. A dense column that is collinear with earlier ones gets 0."""
    design = design.take(rows)
    part = Task(task.x, task.y[rows], task.weight[rows], task.fold[rows], 1, task.probability, task.seed)
    centre = design.dense.mean(axis=0)
    centre[0] = 0
    varies = np.ptp(design.dense, axis=0) > 0
    varies[0] = True
    scaled = design.dense - centre
    gram = scaled.T @ scaled * np.outer(varies, varies)
    kept = independent_columns(gram)
    spread = np.sqrt(np.diag(gram)[kept] / len(rows))
    scaled = scaled[:, kept] / spread
    if design.levels is None:
        fitted = _maximum_likelihood(scaled, part)
    else:
        fitted = _with_shrunk_levels(ModelMatrix(scaled, design.levels), part)
    coefficients = np.zeros(len(centre))
    coefficients[kept] = fitted[: len(kept)] / spread
    coefficients[0] -= coefficients @ centre
    return np.concatenate([coefficients, fitted[len(kept) :]])


def _with_shrunk_levels(design: ModelMatrix, task: Task) -> Array:
    """Thousands of levels with a few rows each have no maximum likelihood, so each is shrunk slightly."""
    levels = design.levels
    size = np.asarray(levels.multiply(levels).sum(axis=0)).ravel() / np.maximum(levels.getnnz(axis=0), 1)
    on_levels = (0.25 if task.probability else 0.1) * size + 1e-9
    return ridge.solve(design, task, np.concatenate([np.full(design.dense.shape[1], 1e-3), on_levels]))


def _maximum_likelihood(design: Array, task: Task) -> Array:
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import WLS

    y, weight = task.y, task.weight
    if not task.probability:
        return WLS(y, design, weights=weight, hasconst=True).fit(method="qr").params
    # A small ridge penalty always has a solution, and starting from it saves most of the iterations.
    start = ridge.solve(ModelMatrix(design), task, np.full(design.shape[1], 1e-3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = GLM(y, design, family=Binomial(), var_weights=weight, hasconst=True)
        fitted = model.fit(start_params=start, maxiter=3, tol=1e-3)
    if np.abs(design @ (fitted.params - start)).max() < _STILL_MOVING:
        return fitted.params
    # A column separates the classes, so there is no maximum. A weak prior keeps a level with three
    # rows from predicting certainty for held-out ones, and leaves a real separation plain to see.
    two_valued = ((design == design.min(axis=0)) | (design == design.max(axis=0))).all(axis=0)
    unit = np.where(two_valued, np.ptp(design, axis=0), 1.0)
    return ridge.solve(ModelMatrix(design), task, (unit / _PRIOR_LOGITS) ** 2 + 1e-6)
