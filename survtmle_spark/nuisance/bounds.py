"""Bounds on the propensity score. They keep its inverse finite where positivity nearly fails."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survtmle_spark.numeric.arrays import Array, effective_size, mean


@dataclass(frozen=True)
class Bounds:
    arms: tuple[float, ...]  # the least propensity score of each
    observed: float  # the least probability that the outcome is not missing


def bounds_for(in_arms: Sequence[Array], weight: Array, count: Array) -> Bounds:
    """The bias from a bound must be small beside the standard error, so it falls with the rows' number."""
    usual = least_probability(effective_size(weight, count))

    def least(inside: Array) -> float:
        # The usual bound suits arms of equal size. A rare arm's shrinks with it, or every row would hit it.
        share, size = mean(inside, weight), effective_size(weight[inside], count[inside])
        return min(usual, least_probability(2 * size) * 2 * share) if share < 0.5 else usual

    return Bounds(tuple(map(least, in_arms)), usual)


def least_probability(size: float) -> float:
    size = max(size, 3.0)
    return float(min(0.1, 5 / (np.sqrt(size) * np.log(size))))
