"""Processes with a continuous exposure, with nonlinear confounding and a curved response."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from scipy.stats import qmc

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.simulation.processes.base import Process, question_of

_POINTS = 2**16


@dataclass(frozen=True)
class ContinuousProcess(Process):
    """Three uniform covariates, and a normal noise from which the exposure is made."""

    amount: Callable[[Array, Array], Array]  # of the covariates and the noise
    response: Callable[[Array, Array], Array]  # E[Y | A, W]
    shift: float
    doses: tuple[float, ...]  # near the deciles
    binary_outcome: bool = False

    @property
    def question(self) -> dict[str, Any]:
        estimands = ["slope", "shift", "dose_response"]
        return question_of("W0", "W1", "W2", estimand=estimands, shift=self.shift, doses=self.doses)

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        w = rng.uniform(-1, 1, (3, rows))
        a = self.amount(w, rng.standard_normal(rows))
        q = self.response(a, w)
        y = (rng.random(rows) < q) * 1.0 if self.binary_outcome else q + rng.standard_normal(rows)
        return pd.DataFrame(w.T).add_prefix("W").assign(A=a, Y=y)

    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        """The true value, by integration over quasi-random points."""
        w, noise, other_noise = _points()
        a, name, number = self.amount(w, noise), *estimand.rstrip("]").partition("[")[::2]
        if name == "mean":
            return float(self.response(np.full(len(a), float(number)), w).mean())
        if name == "shift":
            return float((self.response(a + float(number), w) - self.response(a, w)).mean())
        # Two draws for the same covariates differ by twice the conditional variance and covariance.
        other = self.amount(w, other_noise)
        return float(
            (a - other) @ (self.response(a, w) - self.response(other, w)) / ((a - other) @ (a - other))
        )


@cache
def _points() -> tuple[Array, Array, Array]:
    uniform = qmc.Sobol(5, seed=0).random(_POINTS).T
    return 2 * uniform[:3] - 1, ndtri(uniform[3]), ndtri(uniform[4])


def _confounder(w: Array) -> Array:
    return 0.6 * np.sin(3 * w[0]) + w[1] ** 2 + 0.6 * w[0] * w[2] - 1 / 3


CONTINUOUS_PROCESSES = {
    # A normal noise, and a wave whose slope depends on a covariate.
    "dose": ContinuousProcess(
        lambda w, noise: 2 + _confounder(w) + noise,
        lambda a, w: 0.5 * a + np.sin(1.5 * a) + 0.3 * a * w[1] + 2 * _confounder(w) + w[2],
        shift=0.5,
        doses=(0.5, 1, 1.4, 1.7, 2, 2.3, 2.6, 3, 3.5),
    ),
    # A skewed price whose spread grows with its mean, and a purchase that it deters.
    "price": ContinuousProcess(
        lambda w, noise: 10 * np.exp(0.2 * _confounder(w) + 0.35 * noise),
        lambda a, w: expit(-0.5 - 2 * np.log(a / 10) + 1.2 * _confounder(w) + 0.5 * w[2]),
        shift=1.0,
        doses=(6, 7, 8, 9, 10, 11, 12, 14, 16),
        binary_outcome=True,
    ),
}
