"""Processes with a binary exposure, each hard in its own way. Their true values come from quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.simulation.processes.base import Process, TrueModels, question_of

GROUPS = ("large", "medium", "small")
_GROUP_SHARES = np.array([0.8, 0.18, 0.02])
_QUADRATURE_POINTS = 2_000  # on each axis; its cell edges fall on 0, where the processes have their steps


@dataclass(frozen=True)
class BinaryProcess(Process):
    """W1 and W2 are standard normal, and G is one of three groups of very different sizes."""

    propensity: Callable[[Array, Array, Array], Array]
    regression: Callable[[Array | float, Array, Array, Array], Array]  # of a, w1, w2 and the group's index
    noise: Callable[[np.random.Generator, Array], Array] | None  # given A; None for a 0/1 outcome

    question = question_of("W1", "W2", "G")

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        w1, w2 = rng.standard_normal((2, rows))
        group = np.searchsorted(_GROUP_SHARES.cumsum()[:-1], rng.random(rows))
        a = (rng.random(rows) < self.propensity(w1, w2, group)) * 1.0
        expected = self.regression(a, w1, w2, group)
        y = expected + self.noise(rng, a) if self.noise else (rng.random(rows) < expected) * 1.0
        return pd.DataFrame(
            {"W1": w1, "W2": w2, "G": pd.Categorical.from_codes(group, GROUPS), "A": a, "Y": y}
        )

    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        """The true value on the scale of the standard error, so a ratio is its logarithm."""
        means = _group_means(self)
        m1, m0, g, effect_in_exposed, overlap, effect_in_overlap = (
            means[GROUPS.index(subgroup)] if subgroup else _GROUP_SHARES @ means
        )
        if estimand in ("risk_ratio", "odds_ratio"):
            link = np.log if estimand == "risk_ratio" else logit
            return float(link(m1) - link(m0))
        if estimand == "ato":
            return float(effect_in_overlap / overlap)
        att, atc = effect_in_exposed / g, (m1 - m0 - effect_in_exposed) / (1 - g)
        return float(
            {"ate": m1 - m0, "att": att, "atc": atc, "mean_exposed": m1, "mean_unexposed": m0}[estimand]
        )

    def true_models(self, rows: pd.DataFrame) -> TrueModels:
        w = rows["W1"].to_numpy(), rows["W2"].to_numpy(), pd.Categorical(rows["G"], GROUPS).codes
        g = self.propensity(*w)
        return TrueModels(self.regression(0.0, *w), self.regression(1.0, *w), g, g)


@cache
def _group_means(process: BinaryProcess) -> Array:
    axis = ndtri((np.arange(_QUADRATURE_POINTS) + 0.5) / _QUADRATURE_POINTS)
    w1, w2 = axis[:, None], axis[None, :]
    means = []
    for group in map(np.array, range(len(GROUPS))):
        q1, q0 = (process.regression(a, w1, w2, group) for a in (1.0, 0.0))
        g = process.propensity(w1, w2, group)
        integrands = q1, q0, g, g * (q1 - q0), g * (1 - g), g * (1 - g) * (q1 - q0)
        means.append([np.mean(each) for each in integrands])
    return np.array(means)


def _curved_propensity(w1: Array, w2: Array, group: Array) -> Array:
    return expit(-1.2 + 0.8 * np.sin(2 * w1) + 1.0 * ((w1 > 0) & (w2 > 0)) + 0.3 * group)


def _curved_regression(a: Array | float, w1: Array, w2: Array, group: Array) -> Array:
    return a * (1 + 0.5 * w1 + 0.5 * group) + np.sin(2 * w1) + 0.5 * w1 * w2 + np.abs(w2) + 0.5 * group


def _mild_propensity(w1: Array, w2: Array, group: Array) -> Array:
    return expit(-0.8 + 0.5 * w1 - 0.3 * w2 + 0.3 * group)


def _risk(base: float) -> Callable[[Array | float, Array, Array, Array], Array]:
    return lambda a, w1, w2, group: expit(base + a * (0.5 + 0.3 * group) + 0.6 * w1 + 0.5 * (w2 > 0))


def _normal(rng: np.random.Generator, a: Array) -> Array:
    return rng.standard_normal(len(a)) * (1 + a)


BINARY_PROCESSES = {
    "nonlinear": BinaryProcess(_curved_propensity, _curved_regression, _normal),
    "rare_outcome": BinaryProcess(_mild_propensity, _risk(-6.0), None),
    "heavy_tails": BinaryProcess(
        _mild_propensity, _curved_regression, lambda rng, a: 2 * rng.standard_t(3, len(a))
    ),
    "poor_overlap": BinaryProcess(lambda w1, w2, group: expit(2.5 * w1 + w2), _curved_regression, _normal),
    "common_outcome": BinaryProcess(_curved_propensity, _risk(-1.5), None),
}
