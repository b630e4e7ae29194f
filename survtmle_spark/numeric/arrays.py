"""Small helpers for arrays: weighted statistics, codes of labels, and groups of rows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[Any]


def logit(probabilities: Array) -> Array:
    inside = np.clip(probabilities, 1e-12, 1 - 1e-12)
    return np.log(inside / (1 - inside))


def mean(values: Array, weight: Array) -> float:
    return float(weight @ values / weight.sum())


def effective_size(weight: Array, count: Array | float = 1.0) -> float:
    """Kish's size: the number of equally weighted rows that would be as informative.

    A row that stands for `count` identical ones shares its weight among them.
    """
    return float(weight.sum() ** 2 / (weight @ (weight / count)))


def independent_columns(gram: Array) -> list[int]:
    """The columns that no earlier ones explain, given the matrix of their inner products."""
    kept: list[int] = []
    factor = np.zeros_like(gram)
    for column in range(len(gram)):
        left = gram[column:, column] - factor[column:, :column] @ factor[column, :column]
        if left[0] > 1e-10 * gram[column, column]:
            factor[column:, column] = left / np.sqrt(left[0])
            kept.append(column)
    return kept


def codes_of(labels: Any, levels: Sequence[str | None]) -> Array:
    """Each of these pandas labels' index among `levels`, or −1. The level None is the missing label."""
    codes, found = factorized(labels)
    return recoded(codes, map(str, found), levels)


def recoded(codes: Array, labels: Iterable[str | None], levels: Sequence[str | None]) -> Array:
    """From indices into `labels`, with −1 for missing, to indices into `levels`."""
    position = {level: index for index, level in enumerate(levels)}
    return np.array([position.get(label, -1) for label in [*labels, None]]).take(codes)


def factorized(labels: Any) -> tuple[Array, Sequence[Any]]:
    """Each label's index into a list of them, or −1 if it is missing. A Categorical has these already."""
    values = getattr(labels, "array", labels)
    if values.dtype.name == "category" and len(values.categories) <= len(values):
        return values.codes, values.categories
    return labels.factorize()


def quantiles(values: Array, weight: Array, shares: Sequence[float] | Array) -> Array:
    """Weighted quantiles, with no interpolation: each is one of the values."""
    order = np.argsort(values)
    passed = weight[order].cumsum() / weight.sum()
    # The margin keeps rounding in the weights from deciding between two neighbours.
    return values[order[np.minimum(np.searchsorted(passed, np.asarray(shares) - 1e-12), len(order) - 1)]]


def taken(named: Mapping[str, Any], rows: Array) -> dict[str, Any]:
    """These rows of each array. Any other value is the same for all rows, and stays as it is."""
    return {name: each[rows] if isinstance(each, np.ndarray) else each for name, each in named.items()}


def row_groups(*columns: Array) -> Array:
    """Each row's index among the distinct combinations of values."""
    index = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes, found = pd.factorize(column)
        index = pd.factorize(index * (len(found) + 1) + codes + 1)[0]
    return index


def within(values: Array, group: Array) -> Array:
    """Each value less the mean of its group."""
    return values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]
