"""Weighted linear and logistic ridge regression, with the penalty chosen out of fold.

A default fit solves hundreds of these, so the folds and penalties share their Gram matrices. Thousands of
category levels stay sparse, and the numbers stay dense.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from survtmle_spark.learners.base import Task
from survtmle_spark.numeric.arrays import Array, logit, mean
from survtmle_spark.numeric.ops import expit

MOST_DENSE_LEVELS = 300
_STRENGTHS = (0.1, 1.0, 10.0, 100.0, 1000.0, 10000.0)  # a penalty of k weighs as much as k rows
_FAINT = 1e-4  # a penalty on every column, so that there is always a solution


def one_hot(codes: Array, levels: int, values: Array | None = None) -> sparse.csr_matrix:
    data = np.ones(len(codes)) if values is None else values
    return sparse.csr_matrix((data, codes, np.arange(len(codes) + 1)), shape=(len(codes), levels))


@dataclass(frozen=True)
class ModelMatrix:
    """The dense columns, of which the first is the intercept, and then any sparse ones."""

    dense: Array
    levels: Any = None

    @staticmethod
    def of(dense: Sequence[Array], levels: Sequence[sparse.csr_matrix]) -> ModelMatrix:
        if sum(block.shape[1] for block in levels) > MOST_DENSE_LEVELS:
            return ModelMatrix(np.hstack(dense), sparse.hstack(levels, format="csr"))
        return ModelMatrix(np.hstack([*dense, *(block.toarray() for block in levels)]))

    @property
    def width(self) -> int:
        return self.dense.shape[1] + (0 if self.levels is None else self.levels.shape[1])

    def take(self, rows: Array) -> ModelMatrix:
        return ModelMatrix(self.dense[rows], None if self.levels is None else self.levels[rows])

    def times(self, coefficients: Array) -> Array:
        split = self.dense.shape[1]
        linear = self.dense @ coefficients[:split]
        return linear if self.levels is None else linear + self.levels @ coefficients[split:]

    def sums(self, by_row: Array) -> Array:
        """Each column's inner product with `by_row`."""
        sums = by_row @ self.dense
        return sums if self.levels is None else np.concatenate([sums, self.levels.T @ by_row])

    def gram(self, weight: Array) -> Gram:
        root = np.sqrt(weight)[:, None]
        dense = self.dense * root
        if self.levels is None:
            return Gram(dense.T @ dense)
        levels = self.levels.multiply(root).tocsr()
        return Gram(dense.T @ dense, levels.T @ dense, (levels.T @ levels).tocsr())


@dataclass(frozen=True)
class Gram:
    """The weighted inner products of a design's columns, by block."""

    dense: Array
    cross: Any = None  # levels × dense columns
    levels: Any = None

    def plus(self, other: Gram, factor: float = 1.0) -> Gram:
        blocks = zip(vars(self).values(), vars(other).values(), strict=True)
        return Gram(*(mine + factor * theirs for mine, theirs in blocks if mine is not None))

    def times(self, vector: Array) -> Array:
        if self.levels is None:
            return self.dense @ vector
        top, rest = np.split(vector, [len(self.dense)])
        return np.concatenate([self.dense @ top + rest @ self.cross, self.cross @ top + self.levels @ rest])

    def solve(self, penalty: Array, target: Array) -> Array:
        """The vector that this matrix, with `penalty` added to its diagonal, takes to `target`."""
        split = len(self.dense)
        dense = self.dense + np.diag(penalty[:split])
        if self.levels is None:
            return np.linalg.solve(dense, target)
        # The dense columns are eliminated exactly. What is left is nearly diagonal, so few steps solve it.
        factor, levels = cho_factor(dense), self.levels + sparse.diags(penalty[split:])

        def explained(sums: Array) -> Array:
            return cho_solve(factor, sums, check_finite=False)

        left = LinearOperator(
            levels.shape, lambda v: levels @ v - self.cross @ explained(v @ self.cross), dtype=float
        )
        wanted = target[split:] - self.cross @ explained(target[:split])
        rest = cg(left, wanted, M=sparse.diags(1 / levels.diagonal()), atol=0.0, maxiter=1_000)[0]
        return np.concatenate([explained(target[:split] - rest @ self.cross), rest])


def fit_folds(design: ModelMatrix, task: Task, tuned: Array, undersmoothing: Array) -> list[Array]:
    """Each fold's coefficients, under the multiple of `tuned` that predicts best times `undersmoothing`."""
    share = mean(task.y, task.weight)
    information = share * (1 - share) if task.probability else 1.0
    penalties = [information * (_FAINT + strength * tuned) for strength in _STRENGTHS]
    # On the quadratic approximation to the loss, every penalty and fold costs one small solve.
    centre = np.zeros(design.width)
    if task.probability:
        centre = solve(design, task, penalties[2], reuse=task.is_wide)
    curvature, slope = _derivatives(design.times(centre), task.y, task.weight, task.probability)

    def sums_over(rows: Array) -> tuple[Gram, Array]:
        part = design.take(rows)
        gram = part.gram(curvature[rows])
        return gram, gram.times(centre) + part.sums(slope[rows])

    held_out = [sums_over(rows) for _, rows in task.splits()]
    all_grams = reduce(Gram.plus, (gram for gram, _ in held_out))
    all_moments = np.sum([moment for _, moment in held_out], axis=0)
    training = [
        sums_over(train) if task.thinned else (all_grams.plus(gram, -1.0), all_moments - moment)
        for (train, _), (gram, moment) in zip(task.splits(), held_out, strict=True)
    ]
    losses = np.zeros(len(penalties))
    for (gram, moment), (others, target) in zip(held_out, training, strict=True):
        losses += [
            (gram.times(fit) - 2 * moment) @ fit for fit in (others.solve(each, target) for each in penalties)
        ]
    penalty = penalties[np.argmin(losses)] * undersmoothing
    fits = [others.solve(penalty, target) for others, target in training]
    if not task.probability:
        return fits
    return [
        solve(design, task, penalty, train, fit, reuse=task.is_wide, hessian=gram if task.is_wide else None)
        for (train, _), fit, (gram, _) in zip(task.splits(), fits, training, strict=True)
    ]


def solve(
    design: ModelMatrix,
    task: Task,
    penalty: Array,
    rows: Array | None = None,
    start: Array | None = None,
    *,
    reuse: bool = False,
    hessian: Gram | None = None,
) -> Array:
    """Newton's method with step halving, on the given rows.

    With many columns the Hessian is nearly all of the work. `reuse` keeps one while the steps shrink fast.
    """
    y, weight = task.y, task.weight
    if rows is not None:
        design, y, weight = design.take(rows), y[rows], weight[rows]
    if start is None:
        start = np.zeros(design.width)
        start[0] = logit(np.array(mean(y, weight))) if task.probability else mean(y, weight)

    def objective(linear: Array, at: Array) -> float:
        softplus = np.maximum(linear, 0) + np.log1p(np.exp(-np.abs(linear)))
        return float(weight @ (softplus - y * linear) + penalty @ at**2 / 2)

    coefficients, linear, last_gain = start, design.times(start), np.inf
    for _ in range(50):
        curvature, slope = _derivatives(linear, y, weight, task.probability)
        gradient = design.sums(slope) - penalty * coefficients
        hessian = hessian or design.gram(curvature)
        step = hessian.solve(penalty, gradient)
        # Within a fraction of a standard error of the optimum, a full step all but lands on it.
        if not task.probability or (gain := float(step @ gradient)) < 0.2:
            return coefficients + step
        hessian, last_gain = hessian if reuse and gain < last_gain / 4 else None, gain
        before, change = objective(linear, coefficients), design.times(step)
        while objective(linear + change, coefficients + step) > before and np.abs(step).max() > 1e-9:
            step, change = step / 2, change / 2
        coefficients, linear = coefficients + step, linear + change
    return coefficients


def _derivatives(linear: Array, y: Array, weight: Array, probability: bool) -> tuple[Array, Array]:
    """Each row's second and first derivative of the log-likelihood."""
    if not probability:
        return weight, weight * (y - linear)
    fitted = expit(linear)
    return weight * fitted * (1 - fitted), weight * (y - fitted)
