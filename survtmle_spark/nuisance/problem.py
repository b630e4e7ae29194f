"""What the models are given: an exposure and a response on weighted rows, their learners and bounds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from survtmle_spark.learners.base import Learner
from survtmle_spark.learners.features import Features
from survtmle_spark.numeric.arrays import Array, effective_size, mean, taken
from survtmle_spark.numeric.ops import Values


@dataclass(frozen=True)
class Learners:
    outcome: Learner
    exposure: Learner  # of the propensity score
    dose: Learner  # of a numeric exposure's mean
    observed: Learner  # of the chance that the outcome is not missing
    joint: bool  # one outcome model with the exposure as a column, rather than one for each arm
    outcome_as_number: Learner | None = None  # if `outcome` is a classifier, and so cannot predict a number


@dataclass(frozen=True)
class Problem:
    x: Features
    exposure: Array  # as its `Exposure` codes it
    outcome: Array  # NaN where it is missing
    weight: Array
    count: Array  # how many identical rows each one stands for. It is already in `weight`
    fold: Array
    folds: int
    seed: int
    binary_outcome: bool
    outcome_range: tuple[float, float]  # in the whole table
    model_range: tuple[float, float]  # of the outcome, which its models see as [0, 1]
    known_propensity: Array | None = None  # of a two-armed exposure
    beside: Mapping[str, Values] = field(default_factory=dict)  # what the response keeps beside itself

    def take(self, rows: Array) -> Problem:
        return replace(
            Problem(**taken(vars(self), rows)), x=self.x.take(rows), beside=taken(self.beside, rows)
        )


@dataclass(frozen=True)
class Bounds:
    """They keep the inverse of the propensity score finite where positivity nearly fails."""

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
