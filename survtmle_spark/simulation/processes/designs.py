"""Processes for experiments, instruments and censored times. W is standard normal in each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, gamma, gammainc, ndtr, ndtri

from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.simulation.processes.base import Process, question_of

_SHAPES = np.array([0.7, 1.6])  # of each arm's Weibull time, so that their hazards cross


@dataclass(frozen=True)
class AskedProcess(Process):
    """With a `propensity` among its settings, A is a fair coin. Otherwise it depends on W."""

    draw: Callable[[np.random.Generator, Array, Array], dict[str, Array]]  # more columns, given W and A
    value: Callable[[str, float], float]  # the truth, given a label's name and the number in its brackets
    settings: Mapping[str, Any]

    @property
    def question(self) -> dict[str, Any]:
        return question_of("W", **self.settings)

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        w = rng.standard_normal(rows)
        a = (rng.random(rows) < self.settings.get("propensity", expit(0.6 * w))) * 1
        return pd.DataFrame({"W": w, "A": a} | self.draw(rng, w, a))

    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        name, _, number = estimand.rstrip("]").partition("[")
        return self.value(name, float(number or "nan"))


def _revenue(effect: float, **settings: Any) -> AskedProcess:
    """Seven rows in ten spend nothing. The log of what the others spend is N(effect · A, 1)."""

    def draw(rng: np.random.Generator, w: Array, a: Array) -> dict[str, Array]:
        return {"Y": rng.binomial(1, 0.3, len(w)) * rng.lognormal(effect * a + 0.6 * w, 0.8)}

    def value(name: str, share: float) -> float:
        if name == "quantile":
            return float(np.exp(ndtri(max(share - 0.7, 0) / 0.3)) * np.expm1(effect))
        logs, kept = np.array([0, effect]), settings.get("winsorize", 1 - 1e-15)
        cap = brentq(lambda log: 0.3 * ndtr(logs - log).mean() - (1 - kept), 0, 20)
        return 0.3 * np.diff(np.exp(logs + 0.5) * ndtr(cap - logs - 1) + np.exp(cap) * ndtr(logs - cap))[0]

    return AskedProcess(draw, value, settings)


def _clicks(rng: np.random.Generator, w: Array, a: Array) -> dict[str, Array]:
    views = rng.poisson(rng.lognormal(0.5 * w, 1.0))
    return {"V": views, "Y": rng.binomial(views, 0.02 * a + 0.3 * expit(w + rng.standard_normal(len(w))))}


def _varying(rng: np.random.Generator, w: Array, a: Array) -> dict[str, Array]:
    return {"effect": 1 + 3 * w, "Y": rng.normal(a * (1 + 3 * w) + w)}


def _encouraged(pull: float, numeric: bool, rng: np.random.Generator, w: Array, a: Array) -> dict[str, Array]:
    """The A that is given becomes the instrument. A hidden U moves both the exposure and the outcome."""
    z, u = rng.normal(w / 2) if numeric else a, rng.standard_normal(len(w))
    exposure = pull * z + w / 2 + u if numeric else (pull * z + w / 2 + u > 0.5) * 1
    return {"Z": z, "A": exposure, "Y": rng.normal(exposure + w + 2 * u)}


def _censored(rng: np.random.Generator, w: Array, a: Array) -> dict[str, Array]:
    """Rows at high risk are censored sooner. Three events in ten are competing ones."""
    time = np.exp(-0.5 * w) * rng.weibull(_SHAPES[a])
    lost = rng.exponential(2.5 * np.exp(-0.8 * np.tanh(w) - 0.3 * a))
    return {"Y": np.minimum(time, lost), "E": (time <= lost) * rng.choice([1, 2], len(w), p=[0.7, 0.3])}


def _by_horizon(name: str, horizon: float) -> float:
    w, weight = np.polynomial.hermite_e.hermegauss(40)
    hazards = [(horizon * np.exp(0.5 * w)) ** shape for shape in _SHAPES]
    if name == "rmst":
        times = (gamma(1 + 1 / k) * gammainc(1 / k, each) for k, each in zip(_SHAPES, hazards, strict=True))
        return np.diff([mean(np.exp(-0.5 * w) * each, weight) for each in times])[0]
    risks = [0.7 * mean(-np.expm1(-each), weight) for each in hazards]
    return np.diff(np.log(risks) if name == "risk_ratio" else risks)[0]


_TAILS = {"estimand": ["ate", "quantile"], "quantiles": [0.7, 0.9, 0.99]}  # The heap at 0 ends at 0.7.
_TIMES = {"event": "E", "horizons": [0.5, 1.5], "estimand": ["ate", "risk_ratio", "rmst"]}
ASKED_PROCESSES = {
    "a_a_test": _revenue(0.0, propensity=0.5, **_TAILS),
    "confounded_revenue": _revenue(0.2, **_TAILS),
    "capped_revenue": _revenue(0.2, propensity=0.5, winsorize=0.99),
    "clicks_per_view": AskedProcess(_clicks, lambda *_: 0.02, {"per": {"Y": "V"}}),
    "own_rows": AskedProcess(_varying, lambda *_: 1.0, {"conditional": True}),
    **{
        name: AskedProcess(partial(_encouraged, pull, "numeric" in name), lambda *_: 1.0, {"instrument": "Z"})
        for name, pull in (("instrument", 1.0), ("weak_instrument", 0.1), ("numeric_instrument", 0.1))
    },
    "crossing_hazards": AskedProcess(_censored, _by_horizon, _TIMES),
}
