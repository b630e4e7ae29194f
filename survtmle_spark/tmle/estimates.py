"""One row of the results: a parameter's estimate in a subgroup, with its variance and its bias margin."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from survtmle_spark.estimand import Targeted
from survtmle_spark.nuisance.fitting import Fits, NuisanceFit
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.covariance import Influence, SampleDesign, Variance
from survtmle_spark.tmle.inference import Interval, Joint, Remainder, critical_value, p_value, wald_interval
from survtmle_spark.tmle.question import Question
from survtmle_spark.tmle.spec import EstimandSpec
from survtmle_spark.tmle.terms import Parameter


@dataclass(frozen=True)
class Subgroup:
    name: str | None  # None for everyone
    rows: Array  # its positions in the sample


@dataclass(frozen=True)
class Estimate:
    """One row of the results."""

    question: Question
    fits: Fits
    spec: EstimandSpec
    parameter: Parameter
    subgroup: Subgroup
    targeted: Targeted  # on the scale of the standard error
    influence: Influence
    why_not_estimable: str | None = None
    evaluation_estimate: float = math.nan  # from its rows alone, before any sums over the whole table
    variance: Variance = field(default_factory=lambda: Variance(math.nan, math.nan))
    remainders: Mapping[str, Remainder] = field(default_factory=dict)  # by comparison fit
    level: float = math.nan  # of its own interval, which is above the run's if they are to hold together
    summed: bool = False  # whether it rests on a pass over the whole table
    means: tuple[Array, Array] | None = None  # of its parameter, with their covariance, where that is needed
    unadjusted: tuple[float, float] | None = None  # the estimate and its standard error with no covariates
    alone: Estimate | None = None  # from the fitted sample only, if more rows were evaluated

    @property
    def fit(self) -> NuisanceFit:
        """That of its first response, which is the outcome."""
        return self.fits[self.parameter.means[0].response.name]

    @property
    def design(self) -> SampleDesign:
        return self.fit.sample.design

    @property
    def key(self) -> tuple[int, str, str]:
        """A parameter's estimates in all subgroups share this."""
        return id(self.question), self.parameter.outcome, self.parameter.label

    @property
    def bias_margin(self) -> float:
        return max((each.bias_margin for each in self.remainders.values()), default=0.0)

    @property
    def std_error(self) -> float:
        return math.sqrt(self.variance.total + self.bias_margin**2)

    @property
    def critical_value(self) -> float:
        return critical_value(self.level, self.variance.freedom)

    @property
    def joint(self) -> Joint:
        assert self.means is not None
        return Joint(*self.means, self.critical_value, self.bias_margin)

    @cached_property
    def interval(self) -> Interval:
        if self.parameter.interval and self.means:
            return self.parameter.interval(self.joint)
        return wald_interval(self.targeted.estimate, self.std_error, self.critical_value)

    @property
    def p_value(self) -> float:
        return math.nan if self.why_not_estimable else p_value(*self.interval.test, self.variance.freedom)

    @property
    def of_sample(self) -> Estimate:
        """The same parameter's estimate from the fitted sample."""
        return self.alone or self


def covariance_of(estimates: Sequence[Estimate]) -> Array:
    """The bias margins are included, and taken as independent."""
    covariance = estimates[0].design.covariance([each.influence for each in estimates]).total
    return covariance + np.diag([each.bias_margin**2 for each in estimates])
