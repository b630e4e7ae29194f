"""The estimate from sums over the whole table, and the size of the error that the models leave in it.

That error is a product: of the outcome models' error and of the exposure models'. So it shows as an
interaction when each kind is swapped for another fit of it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.core.arrays import Array, Ops, Values
from survtmle_spark.core.builtin import Family, Moments
from survtmle_spark.core.nuisance import Rows


def summands(family: Family, rows: Rows, centre: tuple[float, float], ops: Ops) -> dict[str, Values]:
    """The terms and their products. Centring keeps the digits of an outcome that is far from 0."""
    first, second = family.row_terms(rows, ops)
    terms = ops.settle({"1": first - centre[0], "2": second - centre[1]})
    return terms | {left + right: terms[left] * terms[right] for left, right in ("11", "12", "22")}


@dataclass(frozen=True)
class Finished:
    estimate: float
    variance: float
    gradient: Array  # of the estimate, by the terms' means


def finish(moments: Moments, sums: Mapping[str, float], rows: float, centre: tuple[float, float]) -> Finished:
    means = np.array([sums["1"], sums["2"]]) / rows
    products = np.array([[sums["11"], sums["12"]], [sums["12"], sums["22"]]]) / rows
    with np.errstate(all="ignore"):
        estimate, *slopes = moments.combine(*(means + centre))
    gradient = np.array(slopes)
    return Finished(
        estimate, float(gradient @ (products - np.outer(means, means)) @ gradient / rows), gradient
    )


def crossed_means(family: Family, fits: Sequence[Rows], weight: Array) -> Array:
    """The terms' means with fit k's exposure models and fit l's outcome models, as [k, l, term]."""
    share = weight / weight.sum()

    def means(exposure_side: Rows, outcome_side: Rows) -> list[float]:
        crossed = replace(exposure_side, q0=outcome_side.q0, q1=outcome_side.q1)
        return [share @ term for term in family.row_terms(crossed)]

    return np.array([[means(one, other) for other in fits] for one in fits])


def fold_error(crossed: Array) -> float:
    """The product's standard deviation, by a jackknife over the K × K estimates from the folds' models."""
    interaction = crossed - crossed.mean(axis=0) - crossed.mean(axis=1)[:, None] + crossed.mean()
    return float((len(crossed) - 1) * np.sqrt(np.mean(interaction**2)))


def bias_against(crossed: Array) -> float:
    """The product for fit 0 if fit 1 were right, from their 2 × 2 estimates."""
    return float(crossed[0, 0] - crossed[0, 1] - crossed[1, 0] + crossed[1, 1])
