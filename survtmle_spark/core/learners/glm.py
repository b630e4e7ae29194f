"""Weighted linear and logistic regression, from statsmodels."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from survtmle_spark.core.arrays import NUMPY, Array, Ops, Values, balanced_sum, expit, independent_columns
from survtmle_spark.core.features import Features
from survtmle_spark.core.learners import ridge
from survtmle_spark.core.learners.additive import MOST_DENSE_LEVELS, one_hot
from survtmle_spark.core.learners.base import CrossFit, Learner, Task
from survtmle_spark.core.learners.formula import Arithmetic, Term, Transformed, formula_terms, main_terms
from survtmle_spark.errors import DataError

_STILL_MOVING = 0.5  # logits. Under separation every iteration adds about 1
_PRIOR_LOGITS = 2.5


@dataclass(frozen=True)
class LinearModel:
    terms: Sequence[Term]
    coefficients: Sequence[Array]  # for each term, by level
    probability: bool

    @property
    def needs_python(self) -> bool:
        return any(isinstance(factor, Transformed) for term in self.terms for factor in term.numbers)

    def undefined(self, features: Features, ops: Ops) -> list[Values]:
        """For each computed factor, 1 on the rows where it has no finite value, as log(0) has none."""
        factors = {factor for term in self.terms for factor in term.numbers if isinstance(factor, Arithmetic)}
        return [ops.where(ops.call("abs", factor.values(features, ops)) < np.inf, 0, 1) for factor in factors]

    def predict(self, features: Features, ops: Ops = NUMPY) -> Values:
        parts = [
            term.product(features, ops)
            * (ops.pick(term.level(features), by_level.tolist()) if term.categories else float(by_level[0]))
            for term, by_level in zip(self.terms, self.coefficients, strict=True)
        ]
        linear = balanced_sum(parts) + (np.zeros(features.size) if ops is NUMPY else 0.0)
        return expit(linear, ops) if self.probability else linear


def average(models: Sequence[LinearModel]) -> LinearModel:
    """The folds' mean coefficients: nearly the fit on all rows, at the price of one model."""
    by_term = zip(*(model.coefficients for model in models), strict=True)
    return LinearModel(models[0].terms, [np.mean(each, axis=0) for each in by_term], models[0].probability)


def glm(formula: str | None = None, crossed_with: str | None = None) -> Learner:
    """Without a formula: main terms, and their products with the column `crossed_with`."""

    def fit(task: Task) -> CrossFit:
        terms = formula_terms(formula, task.x) if formula else main_terms(task.x, crossed_with)
        edges = np.cumsum([term.width(task.x) for term in terms])
        design = _design(terms, task.x, dense=edges[-1] - len(terms) <= MOST_DENSE_LEVELS)
        fits = [_fit(design, task, train) for train, _ in task.splits()]
        models = [LinearModel(terms, np.split(fit, edges[:-1]), task.probability) for fit in fits]
        loss = task.loss(CrossFit(models).predict(task.x, task.fold))
        return CrossFit(models, [{"name": "glm", "loss": loss, "weight": 1.0}])

    return fit


def _design(terms: Sequence[Term], x: Features, *, dense: bool) -> ridge.Design:
    blocks = []
    for term in terms:
        product = term.product(x, NUMPY) * np.ones(x.size)
        if not np.isfinite(product).all():
            raise DataError(
                "A term of a formula is not finite on every sampled row, as log(x) is not where x <= 0. "
                "Change the formula, or leave those rows out with `where`."
            )
        blocks.append(one_hot(term.level(x), term.width(x), product) if term.categories else product[:, None])
    if not dense:
        return sparse.hstack([sparse.csr_matrix(block) for block in blocks], format="csr")
    return np.hstack([block.toarray() if sparse.issparse(block) else block for block in blocks])


def _fit(design: ridge.Design, task: Task, rows: Array) -> Array:
    if sparse.issparse(design):
        # Thousands of levels with a few rows each have no maximum likelihood: each is shrunk slightly.
        size = np.asarray(design.multiply(design).sum(axis=0)).ravel() / np.maximum(design.getnnz(axis=0), 1)
        return ridge.solve(design, task, (0.25 if task.probability else 0.1) * size + 1e-9, rows)
    scaled = design[rows]
    centre = scaled.mean(axis=0)
    centre[0] = 0
    varies = np.ptp(scaled, axis=0) > 0
    varies[0] = True
    scaled -= centre
    gram = scaled.T @ scaled * np.outer(varies, varies)
    kept = independent_columns(gram)
    spread = np.sqrt(np.diag(gram)[kept] / len(rows))
    scaled = scaled[:, kept] / spread
    coefficients = np.zeros(design.shape[1])
    coefficients[kept] = _maximum_likelihood(scaled, task, rows) / spread
    coefficients[0] -= coefficients @ centre
    return coefficients


def _maximum_likelihood(design: Array, task: Task, rows: Array) -> Array:
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import WLS

    y, weight = task.y[rows], task.weight[rows]
    if not task.probability:
        return WLS(y, design, weights=weight, hasconst=True).fit(method="qr").params
    # A faint ridge always has a solution, and as a start it saves most of the iterations.
    part = Task(task.x, y, weight, task.fold[rows], 1, True, task.seed)
    start = ridge.solve(design, part, np.full(design.shape[1], 1e-3))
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
    return ridge.solve(design, part, (unit / _PRIOR_LOGITS) ** 2 + 1e-6)
