"""Whether a weighted mean is clearly more than chance, given the strata, the clusters and the weights."""

import numpy as np

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.covariance import SampleDesign
from survtmle_spark.tmle.inference import critical_value

FALSE_ALARMS = 0.001  # of each check in a run, shared among its tests


def margin(design: SampleDesign, rows: Array, values: Array, tests: int) -> float:
    """How far from 0 chance alone may put the mean of these values on these rows."""
    variance = design.variance(rows, values)
    if variance.freedom < 1:
        return np.inf
    return critical_value(1 - FALSE_ALARMS / tests, variance.freedom) * variance.std_error


def some_of(rows: Array, most: int) -> Array:
    """At most `most` of the rows, in a random order that is the same in every run."""
    return np.random.default_rng(0).choice(rows, min(most, len(rows)), replace=False)
