"""The ratio of the arms' chances of the outcome, as a logarithm."""

import numpy as np

from survtmle_spark.tmle.estimability import has_outcomes
from survtmle_spark.tmle.families import ARM_MEANS, against_reference
from survtmle_spark.tmle.spec import OF_ARMS, EstimandSpec

SPEC = EstimandSpec(
    "risk_ratio",
    "Risk ratio",
    "Setting {exposure} to {exposed} rather than {reference} multiplies {mean} by {value}",
    ("two", "levels"),
    against_reference("risk_ratio", lambda p1, p0: (np.log(p1 / p0), 1 / p1, -1 / p0)),
    ARM_MEANS,
    scale="ratio",
    binary_outcome=True,
    checks=(has_outcomes(1),),
    supports=OF_ARMS,
)
