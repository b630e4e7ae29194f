"""What a pilot says about where the information is, and about the precision that a sample will reach."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.sampling.allocation import FLOOR, inclusion_probabilities, scaled

PILOT_N = 1_000
_LEAST_H = 0.1  # so that one noisy pilot cannot starve a stratum
_TRUSTED_ROWS = 20
# Where V holds the exposure and the outcome, D can be nearly constant in a stratum. The models still
# need its rows, and their errors move D in proportion to its size.
_SHARE_OF_MEAN = 0.1


def pilot_sizes(rows: Array, pilot_n: int | None, *, top_up: bool) -> Array:
    """Rows by stratum: in proportion to its size, and with `top_up` enough of a small one to fit on."""
    total = min(pilot_n or max(PILOT_N, 10 * len(rows)), rows.sum())
    ends = np.round(np.cumsum(rows) * (total / rows.sum()))
    least = max(5, total // (2 * len(rows))) if top_up else 1
    return np.minimum(rows, np.maximum(np.diff(ends, prepend=0), least)).astype(np.int64)


@dataclass(frozen=True)
class Spread:
    """The spread of one influence function, by stratum."""

    variance: Array
    mean_square: Array
    beyond: float = 0.0  # what clusters and the table's own weights add to a variance, whatever is drawn

    def within(self, strata: Array, rows: Array) -> Spread:
        """A guess at the spread for the subgroup that is made of these strata."""
        factor = strata * (rows.sum() / rows[strata].sum()) ** 2
        return Spread(self.variance * factor, self.mean_square * factor, self.beyond)

    def expected_variance(self, rows: Array, sampled: Array) -> float:
        share = rows / rows.sum()
        table = max(share @ self.mean_square / rows.sum() + self.beyond, 0.0)
        return float(table + share**2 * (1 / sampled - 1 / rows) @ self.variance)


def spread_of(influence: Array, weight: Array, stratum: Array, strata: int, *, borrow: bool) -> Spread:
    """With `borrow`, a stratum with few rows leans on the value of all strata together."""
    count = np.bincount(stratum, minlength=strata)
    average = np.bincount(stratum, influence, strata) / np.maximum(count, 1)
    mean_square = np.bincount(stratum, influence**2, strata) / np.maximum(count, 1)
    variance = np.bincount(stratum, (influence - average[stratum]) ** 2, strata) / np.maximum(count - 1, 1)
    trust = np.clip((count - 1) / _TRUSTED_ROWS, 0, 1) if borrow else 1.0
    pooled = (1 - trust) * mean(influence**2, weight)
    return Spread(trust * variance + pooled, trust * mean_square + pooled)


def optimal_h(spreads: list[Spread], rows: Array, *, root_mean_square: bool, same_width: bool) -> Array:
    """Neyman's allocation, or for several curves a compromise between theirs.

    The compromise minimises the sum of the variances, each relative to its own optimum. With
    `same_width` it favours the curves that are furthest from a width that all must reach.
    """
    total = np.zeros(len(rows))
    for each in spreads:
        squares = each.variance + _SHARE_OF_MEAN * np.maximum(each.mean_square - each.variance, 0)
        squares = each.mean_square if root_mean_square else squares
        optimum = mean(np.sqrt(squares), rows) ** 2
        if optimum > 0:
            total += squares * (optimum if same_width else 1 / optimum)
    if not total.any():
        return np.ones(len(rows))
    return scaled(np.maximum(scaled(np.sqrt(total), rows), _LEAST_H), rows)


def size_for(variance: float, spreads: list[Spread], h: Array, rows: Array) -> int | None:
    """The least n at which every curve's estimate has this variance. None if the whole table has more."""

    def reaches(n: int) -> bool:
        sampled = rows * inclusion_probabilities(h, rows, n)
        return all(each.expected_variance(rows, sampled) <= variance for each in spreads)

    low, high = min(2 * FLOOR * len(rows), int(rows.sum())), int(rows.sum())
    if not reaches(high):
        return None
    while high > low * 1.005 + 1:
        middle = int(np.ceil(np.sqrt(float(low) * high)))
        low, high = (low, middle) if reaches(middle) else (middle, high)
        if high - low <= 1:
            break
    return high
