"""The true nuisance functions of a process, which an estimator has to learn."""

from dataclasses import dataclass

from survtmle_spark.numeric.arrays import Array


@dataclass(frozen=True)
class TrueModels:
    q0: Array  # E[Y | A = 0, W]
    q1: Array  # E[Y | A = 1, W]; for a continuous exposure E[Y | A, W], at the row's own A
    g: Array  # P(A ≠ 0 | W)
    mu: Array  # E[A | W]
