"""The few operations in which per-row formulas are written.

A formula that uses only arithmetic and an `Ops` runs on numpy arrays and on Spark columns alike,
so the driver and the executors share one implementation of it.
"""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from survtmle_spark.numeric.arrays import Array, factorized

Values = Any  # a numpy array or a Spark column


class Ops(Protocol):
    def where(self, condition: Values, then: Values, otherwise: Values) -> Values: ...

    def is_missing(self, values: Values) -> Values: ...

    def fill(self, values: Values, default: float) -> Values:
        """Replace the missing values. Spark then writes no null check into the arithmetic that follows."""

    def constant(self, value: float, like: Values) -> Values:
        """One value for every row of `like`."""

    def clip(self, values: Values, low: float, high: float) -> Values: ...

    def pick(self, index: Values, table: Array) -> Values:
        """`table[index]`, counting from 0."""

    def add_up(self, parts: Iterable[Values]) -> Values:
        """The sum of any number of floats. Give a generator, so that numpy holds one part at a time."""

    def call(self, function: str, values: Values) -> Values:
        """One of abs, ceil, exp, log, log1p, log2, log10 and sqrt."""

    def index(self, values: Values, size: int) -> Values:
        """The whole part of each value, kept between 0 and `size` − 1. No value may be missing."""

    def recode(self, words: Values, codes: Mapping[str, float], otherwise: float) -> Values:
        """Each word's code, or `otherwise` for a word that has none. A missing word stays missing."""

    def settle(self, named: Mapping[str, Values]) -> dict[str, Values]:
        """Compute these once. Spark would otherwise repeat their expressions wherever they are used."""


class NumpyOps:
    def where(self, condition: Values, then: Values, otherwise: Values) -> Values:
        if not np.ndim(condition) or np.result_type(then, otherwise) != np.float64:
            return np.where(condition, then, otherwise)
        # `np.where` branches on each row. Masking the bits is thrice as fast when the condition is random.
        first, second = (np.asarray(each, float).view(np.int64) for each in (then, otherwise))
        if not np.ndim(second) and not second:
            return (first * np.asarray(condition, bool)).view(float)
        chosen = (first ^ second) * np.asarray(condition, bool)
        chosen ^= second
        return chosen.view(float)

    def is_missing(self, values: Values) -> Values:
        return np.isnan(values)

    def fill(self, values: Values, default: float) -> Values:
        missing = np.isnan(values)
        return np.where(missing, default, values) if missing.any() else values

    def constant(self, value: float, like: Values) -> Values:
        return np.full(np.shape(like), value, dtype=float)

    def clip(self, values: Values, low: float, high: float) -> Values:
        return np.clip(values, low, high)

    def pick(self, index: Values, table: Array) -> Values:
        return np.asarray(table).take(index)

    def add_up(self, parts: Iterable[Values]) -> Values:
        total = 0.0
        for each in parts:
            total += each
        return total

    def call(self, function: str, values: Values) -> Values:
        with np.errstate(all="ignore"):
            return getattr(np, function)(values)

    def index(self, values: Values, size: int) -> Values:
        return np.clip(values, 0, size - 1).astype(np.intp)

    def recode(self, words: Values, codes: Mapping[str, float], otherwise: float) -> Values:
        index, found = factorized(words)
        return np.array([*(codes.get(word, otherwise) for word in found), np.nan]).take(index)

    def settle(self, named: Mapping[str, Values]) -> dict[str, Values]:
        return dict(named)


NUMPY = NumpyOps()


def expit(logits: Values, ops: Ops = NUMPY) -> Values:
    return 1 / (1 + ops.call("exp", -logits))


def balanced_sum(parts: Sequence[Values]) -> Values:
    return balanced(operator.add, parts)


def balanced(join: Callable[[Values, Values], Values], parts: Sequence[Values]) -> Values:
    """Joins the parts as a balanced tree, since a long chain would overflow Spark's recursive planner."""
    half = len(parts) // 2
    return join(balanced(join, parts[:half]), balanced(join, parts[half:])) if half else parts[0]
