"""A confidence interval, and what one needs that is made by inverting a test."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.warning import RunWarning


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
