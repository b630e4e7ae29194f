"""Sorted group average treatment effects (GATES): the effect in each fifth of a ranking of the rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.results.details import GroupEffectDetails
from survtmle_spark.sampling.covariance import Influence, SampleDesign
from survtmle_spark.tmle.inference import Remainder, critical_value, p_value

FIFTHS = 5


def fifths_of(predicted: Array, weight: Array) -> Array:
    """Fifths × rows: the part of each row that is in each fifth, the highest first.

    Rows that tie are shared alike among the fifths that they span, so no result depends on a random order.
    """
    group = np.unique(-predicted, return_inverse=True)[1]
    mass = np.bincount(group, weight) * FIFTHS / weight.sum()
    before = np.clip((np.arange(FIFTHS + 1)[:, None] - (mass.cumsum() - mass)) / mass, 0, 1)
    return np.diff(before, axis=0).take(group, axis=1)


@dataclass(frozen=True)
class Contrast:
    estimate: float
    std_error: float
    freedom: float

    @property
    def p_above_zero(self) -> float:
        half = p_value(self.estimate, self.std_error, self.freedom) / 2
        return half if self.estimate > 0 else 1 - half

    def stored(self, share: float, level: float) -> GroupEffectDetails:
        reach = critical_value(level, self.freedom) * self.std_error
        return {
            "share": share,
            "estimate": self.estimate,
            "std_error": self.std_error,
            "ci_lower": self.estimate - reach,
            "ci_upper": self.estimate + reach,
        }


@dataclass(frozen=True)
class GroupEffects:
    """The first axis holds the main fit's figures, then the change in them under each comparison fit."""

    means: Array
    covariance: Array
    freedom: Array

    def contrast(self, weights: Array) -> Contrast:
        """Its standard error includes a bias margin, as an estimate's does."""
        (estimate, *moved), (variance, *noise) = self.means @ weights, self.covariance @ weights @ weights
        margin = max((Remainder(*each).bias_margin for each in zip(moved, noise, strict=True)), default=0.0)
        # The fifths of a flat ranking are one group, and their rounding errors must not pass for a trend.
        size = np.max(abs(self.means[0]) + abs(np.diag(self.covariance[0])) ** 0.5)
        estimate = 0.0 if abs(estimate) < 1e-9 * size else float(estimate)
        std_error = math.sqrt(max(variance, 0) + margin**2)
        return Contrast(estimate, std_error, self.freedom[0, weights != 0].min())


def group_effects(design: SampleDesign, parts: Array, scores: Array) -> GroupEffects:
    """`parts` is groups × rows. `scores` is fits × groups × rows, with one group if all have the same."""
    inside = [np.flatnonzero(each) for each in parts]
    weights = [design.weight[at] for at in inside]
    scaled = [part[at] * w.sum() / (part[at] @ w) for part, at, w in zip(parts, inside, weights, strict=True)]

    def measured(by_group: Array) -> tuple[Array, Array, Array]:
        means, influences = [], []
        for values, at, weight, part in zip(by_group, inside, weights, scaled, strict=True):
            means.append((part * values[at]) @ weight / weight.sum())
            influences.append(Influence(at, part * (values[at] - means[-1])))
        found = design.covariance(influences)
        return np.array(means), found.total, found.freedom

    found = (measured(np.broadcast_to(each, parts.shape)) for each in scores)
    return GroupEffects(*map(np.array, zip(*found, strict=True)))


def averaged(splits: Sequence[GroupEffects]) -> GroupEffects:
    """The mean of several splits varies no more than one does, so their mean covariance errs wide."""
    return GroupEffects(
        *(np.mean(each, axis=0) for each in zip(*(vars(one).values() for one in splits), strict=True))
    )
