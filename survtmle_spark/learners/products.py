"""Products of two covariates that a model without them misses.

Greedy trees find an interaction only through its main effects, so among many covariates they may never
find it. A score test of every pair does, for the price of one Gram matrix.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.learners.base import Task
from survtmle_spark.learners.features import Features
from survtmle_spark.numeric.arrays import Array

_MOST_PRODUCTS = 60
_ROWS_PER_PRODUCT = 50
_LEAST_LEVEL_SHARE = 0.02
_TAIL = 0.002  # numbers are clipped by this share at each end, or one far row would decide a product
_MARGIN = 4.0  # by which a product's z² must exceed the largest that noise gives among that many pairs


@dataclass(frozen=True)
class Standardised:
    """A number within its limits, or the indicator of one level, standardised."""

    name: str
    level: int | None = None
    limits: tuple[float, float] = (0.0, 1.0)
    centre: float = 0.0
    spread: float = 1.0

    def values(self, x: Features) -> Array:
        column = x.columns[self.name]
        plain = np.clip(column, *self.limits) if self.level is None else column == self.level
        return (plain - self.centre) / self.spread


@dataclass(frozen=True)
class Product:
    left: Standardised
    right: Standardised

    def values(self, x: Features) -> Array:
        return self.left.values(x) * self.right.values(x)


def missed_products(task: Task, predictions: Array) -> list[Product]:
    """The products that are correlated with these out-of-fold residuals, the most significant first."""
    factors = list(_factors(task.x))
    names = np.unique([each.name for each in factors], return_inverse=True)[1]
    left, right = np.nonzero(np.triu(names[:, None] != names))
    if not len(left):
        return []
    residual = task.weight * (task.y - predictions)
    # Single precision halves the time, and is ample for a test of standardised columns.
    columns = np.array([each.values(task.x) for each in factors], dtype=np.float32)
    pulled = columns * (residual / max(residual.std(), 1e-300)).astype(np.float32)
    score, variance = pulled @ columns.T, np.square(pulled) @ np.square(columns).T
    z_squared = score[left, right] ** 2 / np.maximum(variance[left, right], 1e-30)
    best = np.argsort(-z_squared)[: min(_MOST_PRODUCTS, len(task.y) // _ROWS_PER_PRODUCT)]
    clear = best[z_squared[best] > 2 * np.log(len(left)) + _MARGIN]
    return [Product(factors[left[at]], factors[right[at]]) for at in clear]


def _factors(x: Features) -> Iterator[Standardised]:
    plain = [
        Standardised(name, limits=tuple(np.quantile(x.columns[name], [_TAIL, 1 - _TAIL])))
        for name in x.numeric
    ]
    for name in x.categorical:
        common = np.flatnonzero(np.bincount(x.columns[name]) >= _LEAST_LEVEL_SHARE * x.size)
        plain += [
            Standardised(name, int(level)) for level in (common[1:] if len(x.levels[name]) == 2 else common)
        ]
    for factor in plain:
        if np.ptp(values := factor.values(x)) > 0:
            yield replace(factor, centre=float(values.mean()), spread=float(values.std()))
