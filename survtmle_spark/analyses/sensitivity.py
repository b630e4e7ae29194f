"""How far a hidden confounder could move an estimate.

After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, *Long story short*. One that explains a share c_y
of the outcome's residual variance, and c_d of that of the true representer α, moves it by at most

    S √(c_y c_d / (1 − c_d)),   S² = E[(Y − Q)²] E[α²]
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY, Values
from survtmle_spark.tmle.terms import Family, Parameter

Gradient = Mapping[int, float]  # of the estimate, by the mean of each term


@dataclass(frozen=True)
class Unexplained:
    """What the covariates leave for a confounder to work with."""

    outcome: float  # E[(Y − Q)²]
    representer: float  # E[α²]
    influence: Array  # of S²

    @property
    def scale(self) -> float:
        return math.sqrt(self.outcome * self.representer)

    def gain_over(self, without: Unexplained) -> tuple[float, float]:
        """The shares (c_y, c_d) of a confounder that adds as much as the covariate that `without` lacks."""
        gains = without.outcome / self.outcome - 1, self.representer / without.representer - 1
        outcome, exposure = np.clip(gains, 0, 1)
        return float(outcome), float(exposure)


def unexplained(family: Family, parameter: Parameter, rows: Rows) -> Unexplained:
    gradient = dict(
        zip((each.term for each in parameter.means), _combined(family, parameter, rows)[2], strict=True)
    )
    residual = rows.observed * (rows.outcome - rows.own_q()) ** 2
    square = _representer_squared(family, gradient, rows, parameter.arms)
    outcome, representer = float(rows.weight @ residual), float(rows.weight @ square)
    influence = representer * (residual - outcome * rows.observed) + outcome * (square - representer)
    return Unexplained(outcome, representer, influence)


def _combined(family: Family, parameter: Parameter, rows: Rows) -> tuple[list[float], float, Array]:
    """The parameter's means, its value and its gradient, before targeting."""
    values = family.values(rows)
    means = [rows.weight @ values[each.term] for each in parameter.means]
    return means, *parameter.at(means)


def _representer(family: Family, gradient: Gradient, rows: Rows) -> Values:
    terms = family.terms(rows, NUMPY)
    return sum(
        slope * terms[at].representer for at, slope in gradient.items() if terms[at].representer is not None
    )


def _representer_squared(family: Family, gradient: Gradient, rows: Rows, arms: tuple[int, ...]) -> Array:
    """Values whose mean is E[α²].

    The estimand with α in place of Q is E[α²] too, and twice that less α² is not moved, to first order, by
    an error in α. It errs low, so where the two forms are far apart the plain one is the safer.
    """
    plain = _representer(family, gradient, rows) ** 2
    if len(rows.arms) == 1:
        return plain
    by_arm = [
        _representer(family, gradient, _moved_to(rows, arm)) if arm in arms else np.zeros(1)
        for arm in range(len(rows.arms))
    ]
    terms = family.terms(rows.with_q(by_arm), NUMPY)
    of_itself = sum(
        slope * terms[at].plug_in for at, slope in gradient.items() if terms[at].representer is not None
    )
    steady = 2 * of_itself - plain
    return steady if rows.weight @ steady > rows.weight @ plain / 2 else plain


def _moved_to(rows: Rows, arm: int) -> Rows:
    """The rows as they would be if all were in this arm."""
    arms = tuple(replace(each, has=np.bool_(at == arm)) for at, each in enumerate(rows.arms))
    return replace(rows, exposure=np.where(rows.arms[arm].has, rows.exposure, arm), arms=arms)


@dataclass(frozen=True)
class ConfoundedEstimate:
    """An estimate, and all that its bounds need."""

    estimate: float
    std_error: float
    critical_value: float
    scale: float  # S
    scale_variance: float
    covariance: float  # of the estimate with S

    def bounds(self, outcome_share: float, exposure_share: float) -> tuple[float, float, float, float]:
        """The lower and upper bounds, then the ends of their interval."""
        strength = math.sqrt(outcome_share * exposure_share / (1 - exposure_share))
        lower, upper = self.estimate - strength * self.scale, self.estimate + strength * self.scale
        return lower, upper, lower - self._reach(-strength), upper + self._reach(strength)

    @property
    def robustness(self) -> float:
        """The share, the same for the outcome and the exposure, at which a bound is 0."""
        return _equal_share(self._erasing)

    @property
    def robustness_of_interval(self) -> float:
        towards_zero = -math.copysign(1, self.estimate)

        def margin(strength: float) -> float:
            return (self._erasing - strength) * self.scale - self._reach(towards_zero * strength)

        return _equal_share(brentq(margin, 0, self._erasing)) if margin(0) > 0 else 0.0

    def multiple_to_erase(self, outcome_share: float, exposure_share: float) -> float:
        """The factor on both shares at which a bound is 0. It is infinite if either share is 0."""
        if not outcome_share * exposure_share > 0:
            return math.inf
        square, ratio = self._erasing**2, outcome_share / exposure_share
        exposure = (math.sqrt(square**2 + 4 * ratio * square) - square) / (2 * ratio)
        return max(exposure, square / (1 + square)) / exposure_share  # the outcome's share stops at 1

    @property
    def _erasing(self) -> float:
        return abs(self.estimate) / self.scale

    def _reach(self, strength: float) -> float:
        variance = self.std_error**2 + 2 * strength * self.covariance + strength**2 * self.scale_variance
        return self.critical_value * math.sqrt(max(variance, 0))


def _equal_share(strength: float) -> float:
    return 2 * strength / (strength + math.sqrt(strength**2 + 4))


def log_ratio_per_unit(family: Family, parameter: Parameter, rows: Rows) -> float:
    """What turns an estimate that compares two means, such as a log odds ratio, into their log ratio."""
    (exposed, unexposed), value, (slope, _) = _combined(family, parameter, rows)
    if not min(exposed, unexposed) > 0 or not math.isfinite(value):
        return math.nan
    return float(np.log(exposed / unexposed) / value if value else 1 / (exposed * slope))


def e_value(log_ratio: float) -> float:
    """VanderWeele and Ding's: the risk ratio that a confounder needs with both the exposure and outcome."""
    ratio = float(np.exp(abs(log_ratio)))
    return ratio + math.sqrt(ratio * (ratio - 1))
