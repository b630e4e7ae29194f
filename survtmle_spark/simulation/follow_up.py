"""The study of heterogeneity and of the sensitivity bounds: its processes, its records and its table."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from survtmle_spark.analyses.confounding import sensitivities
from survtmle_spark.analyses.heterogeneity import heterogeneity_of
from survtmle_spark.analyses.sensitivity import ConfoundedEstimate
from survtmle_spark.engines.embedded.opening import pandas_source
from survtmle_spark.job.run import run_estimate
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.settings import read_settings
from survtmle_spark.simulation.processes.base import question_of
from survtmle_spark.simulation.scenarios import Scenario
from survtmle_spark.simulation.statistics import Figure, coverage, mean_of
from survtmle_spark.tmle.run import Run

_QUESTION = question_of("W1", "W2", "W3")


@dataclass(frozen=True)
class VaryingEffect:
    """The effect is 1 + `rise` · W1. W3 and a part of the effect are shared by a cluster's rows."""

    rise: float
    clusters: int = 0

    @property
    def question(self) -> dict[str, Any]:
        return _QUESTION | {"heterogeneity": True} | ({"cluster": "C"} if self.clusters else {})

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        cluster = rng.integers(self.clusters, size=rows) if self.clusters else np.arange(rows)
        w1, w2, w3, own = rng.normal(size=(4, rows))
        w3, own = w3[cluster], 0.5 * own[cluster] * bool(self.clusters)
        a = (rng.random(rows) < expit(0.6 * w1 - 0.4 * w2 + 0.3 * w3 - 0.5)) * 1.0
        y = a * (1 + self.rise * w1 + own) + w1 + w2 + w3 + rng.normal(size=rows) * (1 + 0.5 * (w2 > 0))
        return pd.DataFrame({"W1": w1, "W2": w2, "W3": w3, "C": cluster, "A": a, "Y": y})

    def records(self, run: Run) -> Iterator[dict[str, Any]]:
        (gains,) = heterogeneity_of(run)
        found, effect = gains.details, 1 + self.rise * gains.fit.sample.frame["W1"].to_numpy()
        truths = [
            [mean(effect[each.task.rows], part * each.task.design.weight) for part in each.fifths(1)]
            for each in gains.held_out
        ]
        for fifth, truth in zip(found["fifths"], np.mean(truths, axis=0), strict=True):
            yield {
                "error": fifth["estimate"] - truth,
                "std_error": fifth["std_error"],
                "critical_value": (fifth["ci_upper"] - fifth["estimate"]) / fifth["std_error"],
                "rejected": bool(found["p_value"] < 0.05),
            }


@dataclass(frozen=True)
class HiddenConfounder:
    """The effect is 1. U is −1 or 1 and is left out. It does nearly the worst that its shares allow."""

    pull: float  # of U, on the exposure's logit and on the outcome

    @property
    def question(self) -> dict[str, Any]:
        return _QUESTION

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        (w1, w2, w3), u = rng.normal(size=(3, rows)), rng.choice([-1.0, 1.0], rows)
        a = (rng.random(rows) < self._chance(w1, u)) * 1.0
        y = a + w1 + w2 + self.pull * u + rng.normal(size=rows)
        return pd.DataFrame({"W1": w1, "W2": w2, "W3": w3, "A": a, "Y": y})

    def shares(self) -> tuple[float, float]:
        """By quadrature over W1."""
        w, weight = np.polynomial.hermite_e.hermegauss(40)
        low, high = self._chance(w, -1.0), self._chance(w, 1.0)
        g = (low + high) / 2
        hidden = self.pull**2 * mean(low * high / g + (1 - low) * (1 - high) / (1 - g), weight)
        short, *long = (mean(1 / (each * (1 - each)), weight) for each in (g, low, high))
        return hidden / (hidden + 1), 1 - 2 * short / sum(long)

    def records(self, run: Run) -> Iterator[dict[str, Any]]:
        (estimate,), stored = run.estimates, sensitivities(run)[0]
        own = estimate.targeted.estimate, estimate.std_error, estimate.critical_value
        bounded = ConfoundedEstimate(*own, stored["scale"], stored["scale_variance"], stored["covariance"])
        lower, _, ci_lower, ci_upper = bounded.bounds(*self.shares())
        yield {
            "error": own[0] - 1,
            "std_error": own[1],
            "critical_value": own[2],
            "bound": own[0] - lower,
            "inside": bool(ci_lower <= 1 <= ci_upper),
        }

    def _chance(self, w: Array, u: Array | float) -> Array:
        return expit(0.5 * w + self.pull * u)


_PROCESSES: dict[str, VaryingEffect | HiddenConfounder] = {
    "constant_effect": VaryingEffect(0.0),
    "constant_in_clusters": VaryingEffect(0.0, clusters=100),
    "rising_effect": VaryingEffect(0.2),
    "hidden_confounder": HiddenConfounder(0.5),
}


def repeat_follow_up(scenario: Scenario, repetition: int) -> list[dict[str, Any]]:
    rng, process = scenario.rng(repetition), _PROCESSES[scenario.law]
    settings = read_settings({**process.question, **scenario.settings, "seed": int(rng.integers(2**31))})
    run = run_estimate(pandas_source(process.table(rng, scenario.rows)), settings)
    return [{"cell": scenario.key, "repetition": repetition, **each} for each in process.records(run)]


def follow_up_rows(scenario: Scenario, records: pd.DataFrame) -> Iterator[dict[str, object]]:
    """Coverage and bias are of the five fifths, but for the hidden confounder of the plain estimate."""

    def of_runs(name: str) -> Figure | str:
        known = name in records and records[name].notna().all()
        return mean_of(records.groupby("repetition")[name].first().astype(float)) if known else "–"

    yield {
        "law": scenario.law,
        "runs": records["repetition"].nunique(),
        "test rejects": of_runs("rejected"),
        "coverage": coverage(records),
        "bias": mean_of(records.groupby("repetition")["error"].mean()),
        "bound on it": of_runs("bound"),
        "bounds' coverage": of_runs("inside"),
    }
