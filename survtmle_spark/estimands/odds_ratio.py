"""The ratio of the arms' odds of the outcome, as a logarithm."""

import numpy as np

from survtmle_spark.tmle.estimability import has_outcomes
from survtmle_spark.tmle.families import ARM_MEANS, against_reference
from survtmle_spark.tmle.spec import OF_ARMS, EstimandSpec


def _log_odds_ratio(p1: float, p0: float) -> tuple[float, float, float]:
    return np.log(p1 * (1 - p0) / (p0 * (1 - p1))), 1 / (p1 * (1 - p1)), -1 / (p0 * (1 - p0))


SPEC = EstimandSpec(
    "odds_ratio",
    "Odds ratio",
    "Setting {exposure} to {exposed} rather than {reference} multiplies the odds of {outcome} by {value}",
    ("two", "levels"),
    against_reference("odds_ratio", _log_odds_ratio),
    ARM_MEANS,
    scale="ratio",
    binary_outcome=True,
    checks=(has_outcomes(1, 0),),
    supports=OF_ARMS,
)
