"""Weighted linear and logistic ridge regression, with the penalty chosen out of fold.

A default fit solves hundreds of these, so the folds and penalties share their Gram matrices. A sparse
design, as thousands of categories give, is solved by conjugate gradients and never made dense.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from survtmle_spark.core.arrays import Array, expit, logit, mean
from survtmle_spark.core.learners.base import Task

Design = Any  # a dense or a sparse matrix whose first column is the intercept

_STRENGTHS = (0.1, 1.0, 10.0, 100.0, 1000.0, 10000.0)  # in rows' worth of information
_SPARSE_STRENGTHS = (0.3, 3.0, 30.0)


def fit_folds(design: Design, task: Task, tuned: Array, fixed: Array) -> list[Array]:
    """Coefficients by fold. Column j's penalty is `fixed[j]` plus a chosen multiple of `tuned[j]`."""
    share = mean(task.y, task.weight)
    information = share * (1 - share) if task.probability else 1.0
    strengths = _SPARSE_STRENGTHS if sparse.issparse(design) else _STRENGTHS
    penalties = [information * (fixed + strength * tuned) for strength in strengths]
    if sparse.issparse(design):
        return _best_by_refitting(design, task, penalties)
    # On the quadratic approximation to the loss, every penalty and fold costs one small solve.
    centre = solve(design, task, penalties[2]) if task.probability else np.zeros(design.shape[1])
    curvature, slope = _derivatives(design @ centre, task.y, task.weight, task.probability)
    grams, moments = [], []
    for _, rows in task.splits():
        part = design[rows]
        grams.append(_gram(part, curvature[rows]))
        moments.append(grams[-1] @ centre + slope[rows] @ part)
    gram, moment = np.array(grams), np.array(moments)
    other_gram, other_moment = gram.sum(axis=0) - gram, moment.sum(axis=0) - moment
    fits = [
        np.linalg.solve(other_gram + np.diag(each), other_moment[..., None])[..., 0] for each in penalties
    ]
    losses = [((gram @ fit[..., None])[..., 0] * fit - 2 * moment * fit).sum() for fit in fits]
    best = int(np.argmin(losses))
    if not task.probability:
        return list(fits[best])
    return [
        solve(design, task, penalties[best], train, start)
        for (train, _), start in zip(task.splits(), fits[best], strict=True)
    ]


def solve(
    design: Design, task: Task, penalty: Array, rows: Array | None = None, start: Array | None = None
) -> Array:
    """Newton's method with step halving, on the given rows."""
    y, weight = task.y, task.weight
    if rows is not None:
        design, y, weight = design[rows], y[rows], weight[rows]
    if start is None:
        start = np.zeros(design.shape[1])
        start[0] = logit(np.array(mean(y, weight))) if task.probability else mean(y, weight)

    def objective(linear: Array, at: Array) -> float:
        softplus = np.maximum(linear, 0) + np.log1p(np.exp(-np.abs(linear)))
        return float(weight @ (softplus - y * linear) + penalty @ at**2 / 2)

    coefficients, linear = start, design @ start
    for _ in range(50):
        curvature, slope = _derivatives(linear, y, weight, task.probability)
        gradient = design.T @ slope - penalty * coefficients
        step = _newton_step(design, curvature, penalty, gradient)
        # Within a fraction of a standard error of the optimum, a full step all but lands on it.
        if not task.probability or step @ gradient < 0.2:
            return coefficients + step
        before, change = objective(linear, coefficients), design @ step
        while objective(linear + change, coefficients + step) > before and np.abs(step).max() > 1e-9:
            step, change = step / 2, change / 2
        coefficients, linear = coefficients + step, linear + change
    return coefficients


def _best_by_refitting(design: Design, task: Task, penalties: list[Array]) -> list[Array]:
    fits, losses = [], []
    for penalty in penalties:
        fits.append([solve(design, task, penalty, train) for train, _ in task.splits()])
        linear = np.empty(len(task.y))
        for (_, rows), coefficients in zip(task.splits(), fits[-1], strict=True):
            linear[rows] = design[rows] @ coefficients
        losses.append(task.loss(expit(linear) if task.probability else linear))
    return fits[int(np.argmin(losses))]


def _derivatives(linear: Array, y: Array, weight: Array, probability: bool) -> tuple[Array, Array]:
    """Each row's second and first derivative of the log-likelihood."""
    if not probability:
        return weight, weight * (y - linear)
    fitted = expit(linear)
    return weight * fitted * (1 - fitted), weight * (y - fitted)


def _gram(design: Array, curvature: Array) -> Array:
    scaled = design * np.sqrt(curvature)[:, None]
    return scaled.T @ scaled


def _newton_step(design: Design, curvature: Array, penalty: Array, gradient: Array) -> Array:
    if not sparse.issparse(design):
        return np.linalg.solve(_gram(design, curvature) + np.diag(penalty), gradient)
    shape = (len(gradient), len(gradient))
    hessian = LinearOperator(
        shape, lambda v: design.T @ (curvature * (design @ v)) + penalty * v, dtype=float
    )
    diagonal = design.multiply(design).T @ curvature + penalty
    return cg(hessian, gradient, M=sparse.diags(1 / diagonal), atol=0.0, maxiter=500)[0]
