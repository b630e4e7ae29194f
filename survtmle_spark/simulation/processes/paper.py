"""The three processes of Bertail, Chambaz and Joly's study. They differ in the outcome's noise."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.simulation.processes.base import Process, TrueModels, question_of

SHARES = np.array([1 / 6, 1 / 3, 1 / 2])
NPVI = 0.120286  # by quadrature; the paper rounds it to 0.1204
_MEANS = np.array([[0, 0], [1, 0.5], [0.5, 1]])
_ROOTS = np.linalg.cholesky(np.array([[[1, -0.2], [-0.2, 1]], [[0.5, 0.1], [0.1, 0.5]], [[1, 0], [0, 1]]]))


@dataclass(frozen=True)
class PaperProcess(Process):
    noise: tuple[float, float, float]  # the outcome's standard deviation, by V

    question = question_of("V", "W1", "W2", strata="V")

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        return self.given(rng, rng.choice(3, rows, p=SHARES))

    def given(self, rng: np.random.Generator, stratum: Array) -> pd.DataFrame:
        """Rows with V = stratum + 1."""
        z1, z2 = rng.standard_normal((2, len(stratum)))
        w1 = _MEANS[stratum, 0] + _ROOTS[stratum, 0, 0] * z1
        w2 = _MEANS[stratum, 1] + _ROOTS[stratum, 1, 0] * z1 + _ROOTS[stratum, 1, 1] * z2
        unexposed = rng.random(len(stratum)) < _probability_unexposed(w1, w2)
        dose = 1 + (rng.standard_normal(len(stratum)) + np.sqrt(_non_centrality(w1, w2))) ** 2
        a = np.where(unexposed, 0.0, dose)
        y = _regression(a, w1, w2) + np.array(self.noise)[stratum] * rng.standard_normal(len(stratum))
        return pd.DataFrame(
            {"V": pd.Categorical.from_codes(stratum, ["1", "2", "3"]), "W1": w1, "W2": w2, "A": a, "Y": y}
        )

    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        return NPVI

    def true_models(self, rows: pd.DataFrame) -> TrueModels:
        a, w1, w2 = (rows[name].to_numpy() for name in ("A", "W1", "W2"))
        g = 1 - _probability_unexposed(w1, w2)
        mu = g * (2 + _non_centrality(w1, w2))
        return TrueModels(_regression(0.0, w1, w2), _regression(a, w1, w2), g, mu)


def _probability_unexposed(w1: Array, w2: Array) -> Array:
    return np.where((w1 >= 1.1) & (w2 >= 0.8), 0.8, 0.1)


def _non_centrality(w1: Array, w2: Array) -> Array:
    return np.hypot(w1 - 1.1, w2 - 0.8)


def _regression(a: Array | float, w1: Array, w2: Array) -> Array:
    return a * (w1 + w2) / 6 + w1 + w2 / 4 + np.exp((w1 + w2) / 10)


PAPER_PROCESSES = {
    "1": PaperProcess((1.5, 1, 0.5)),
    "2": PaperProcess((1, 5, 10)),
    "3": PaperProcess((50, 10, 1)),
}
