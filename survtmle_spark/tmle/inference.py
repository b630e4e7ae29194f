"""From estimates and their covariance to intervals and tests. Only clusters make `freedom` finite."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.warning import RunWarning

# Within this many standard errors of 0, a denominator leaves its ratio with no normal interval.
CLEARLY_NOT_ZERO = 3.0
MOST_JOINT = 1_500  # more estimates than this are taken as independent, which errs wide
_DRAWN_VALUES = 20_000_000


def critical_value(level: float, freedom: float = math.inf) -> float:
    return float(ndtri((1 + level) / 2) if freedom == math.inf else stdtrit(freedom, (1 + level) / 2))


def p_value(estimate: float, std_error: float, freedom: float = math.inf) -> float:
    """Two-sided, against 0."""
    if not std_error > 0:
        return float(estimate == 0)
    distance = -abs(estimate) / std_error
    return float(2 * (ndtr(distance) if freedom == math.inf else stdtr(freedom, distance)))


def all_equal(estimates: Array, covariance: Array, freedom: float = math.inf) -> dict[str, float]:
    """Wald's test. For independent estimates it is Cochran's Q."""
    contrasts = np.diff(np.eye(len(estimates)), axis=0)
    values, axes = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    kept = values > 1e-12 * values.max()
    statistic, df = float((contrasts @ estimates @ axes[:, kept]) ** 2 @ (1 / values[kept])), int(kept.sum())
    if freedom == math.inf:
        return {"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}
    left = freedom - df + 1  # Hotelling's correction for a covariance that few clusters gave
    chance = fdtrc(df, left, statistic * left / (freedom * df)) if left > 0 else math.nan
    return {"statistic": statistic, "df": df, "p_value": chance}


def joint_level(covariance: Array, level: float, seed: int) -> float:
    """The level at which each interval must be made for all of them to hold together at `level`."""
    size, spread = len(covariance), np.sqrt(np.diag(covariance))
    values, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    root = axes * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    draws = np.random.default_rng(seed).standard_normal((min(200_000, _DRAWN_VALUES // size), size))
    widest = np.quantile(np.abs(draws @ root.T).max(axis=1), level)
    return float(np.clip(2 * ndtr(widest) - 1, level, level ** (1 / size)))


@dataclass(frozen=True)
class Remainder:
    """The estimated remainder, from which the bias margin allows for the error of the nuisance models.

    A doubly robust estimate keeps a second-order remainder. The folds' models share it, so their spread
    cannot show it. We take the change in the estimate, on the same rows, under a comparison fit: the first
    stage on a quarter of its rows, with the network after a third of its training, on half of its rows. If
    the final fit has at most half the bias of that one, the change is at least the bias that is left.
    """

    value: float  # the estimate under the comparison fit, less that under the main fit
    noise: float  # the sampling variance of that difference

    @property
    def bias_margin(self) -> float:
        """√max(value² − noise, 0). Its square is added to the variance."""
        return math.sqrt(excess) if (excess := self.value**2 - self.noise) > 0 else 0.0


@dataclass(frozen=True)
class Joint:
    """The estimates of a parameter's means, with their covariance."""

    means: Array
    covariance: Array
    critical_value: float
    bias_margin: float  # of the parameter itself

    def of(self, combine: Callable[..., Sequence[float]]) -> tuple[float, float]:
        """The value of a function of the means, and its standard error by the delta method."""
        with np.errstate(all="ignore"):
            value, *gradient = combine(*self.means)
            return float(value), float(np.sqrt(np.maximum(gradient @ self.covariance @ gradient, 0)))


@dataclass(frozen=True)
class Interval:
    lower: float
    upper: float
    std_error: float
    test: tuple[float, float]  # The p-value is that of this quantity, with this standard error, against 0.
    details: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[RunWarning, ...] = ()


def wald_interval(estimate: float, std_error: float, critical_value: float) -> Interval:
    reach = critical_value * std_error
    return Interval(estimate - reach, estimate + reach, std_error, (estimate, std_error))
