"""Sorted group average treatment effects (GATES): the effect in each fifth of a ranking of the rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.tmle.bias_margin import Remainder
from survtmle_spark.tmle.families import ARM_MEANS
from survtmle_spark.tmle.inference import p_value

FIFTHS = 5


def effect_terms(rows: Rows) -> Array:
    """Each row's AIPW score. Its mean, given the covariates, is the conditional average treatment effect."""
    unexposed, exposed = ARM_MEANS.values(rows)
    return exposed - unexposed


def fifths_of(predicted: Array, lot: Array, weight: Array) -> Array:
    """0 for the largest predictions. `lot` breaks ties, and rows that tie in both stay together."""
    order = np.lexsort((lot, -predicted))
    group = np.cumsum(np.append(True, (np.diff(predicted[order]) != 0) | (np.diff(lot[order]) != 0))) - 1
    mass, fifth = np.bincount(group, weight[order]), np.empty(len(order), dtype=np.intp)
    fifth[order] = ((mass.cumsum() - mass / 2) / mass.sum() * FIFTHS)[group]
    return fifth


@dataclass(frozen=True)
class Contrast:
    estimate: float
    std_error: float
    freedom: float

    @property
    def p_above_zero(self) -> float:
        half = p_value(self.estimate, self.std_error, self.freedom) / 2
        return half if self.estimate > 0 else 1 - half


@dataclass(frozen=True)
class GroupEffects:
    means: Array
    covariance: Array
    freedom: Array
    remainders: Sequence[
        tuple[Array, Array]
    ]  # by comparison fit: its change of the means, and its covariance

    def contrast(self, weights: Array) -> Contrast:
        """Its standard error includes a bias margin, as an estimate's does."""
        remainders = (
            Remainder(float(weights @ moved), weights @ noise @ weights) for moved, noise in self.remainders
        )
        bias_margin = max((each.bias_margin for each in remainders), default=0.0)
        variance = max(weights @ self.covariance @ weights, 0) + bias_margin**2
        return Contrast(float(weights @ self.means), math.sqrt(variance), self.freedom[weights != 0].min())
