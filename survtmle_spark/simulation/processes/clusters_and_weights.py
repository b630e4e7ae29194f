"""Processes whose rows come in clusters or with weights. Their confounding is not linear."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.simulation.processes.base import Process, question_of
from survtmle_spark.simulation.processes.binary import BINARY_PROCESSES, BinaryProcess


@dataclass(frozen=True)
class ClusterProcess(Process):
    """A cluster has a covariate, a level and an effect of its own. The effects average 1."""

    shares: Callable[[np.random.Generator, int], Array]  # of the clusters, up to scale, given the rows
    exposed_whole: bool = False

    question = question_of("W", "Z", cluster="C")

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        shares = self.shares(rng, rows)
        cluster = rng.choice(len(shares), rows, p=shares / shares.sum())
        z, level, effect = rng.standard_normal((3, len(shares)))[:, cluster]
        w, logits = rng.standard_normal(rows), 0.6 * np.abs(z) + 0.3 * z - 0.7
        if self.exposed_whole:
            a = rng.random(len(shares))[cluster] < expit(logits)
        else:
            a = rng.random(rows) < expit(logits + 0.7 * np.sin(2 * w))
        y = a * (1 + effect) + np.sin(2 * w) + np.abs(z) + level + rng.standard_normal(rows)
        return pd.DataFrame({"C": cluster, "W": w, "Z": z, "A": a * 1.0, "Y": y})

    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        return 1.0


@dataclass(frozen=True)
class CountedProcess(Process):
    """Two covariates on a grid and a 0/1 outcome, as a table of counts."""

    question = question_of("W1", "W2", frequency="F")

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        kinds = self._kinds()
        g = expit(-0.6 + 0.8 * np.sin(2 * kinds.W1) + 0.8 * ((kinds.W1 > 0) & (kinds.W2 > 0)))
        chance = kinds.share * np.where(kinds.A, g, 1 - g) * np.where(kinds.Y, kinds.q, 1 - kinds.q)
        return kinds.assign(F=rng.multinomial(rows, chance / chance.sum())).query("F > 0")

    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        kinds = self._kinds().query("Y == 1")
        return float((kinds.share * kinds.q * (2 * kinds.A - 1)).sum() / kinds.share[kinds.A == 1].sum())

    def _kinds(self) -> pd.DataFrame:
        axis = np.linspace(-3, 3, 21)
        kinds = pd.MultiIndex.from_product(
            [axis, axis, [0.0, 1.0], [0.0, 1.0]], names=["W1", "W2", "A", "Y"]
        ).to_frame(index=False)
        w1, w2 = kinds.W1, kinds.W2
        return kinds.assign(
            share=np.exp(-(w1**2 + w2**2) / 2),
            q=expit(-1 + kinds.A * (0.6 + 0.3 * w1) + np.sin(2 * w1) + 0.5 * np.abs(w2)),
        )


@dataclass(frozen=True)
class SurveyedProcess(Process):
    """A survey of another process. Inclusion probabilities run from 0.05 to 1 and depend on the outcome."""

    population: BinaryProcess

    question = question_of("W1", "W2", "G", survey_weight="F")

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        everyone = self.population.table(rng, 4 * rows)
        chance = 0.05 + 0.95 * expit(-1.5 + everyone.W1 + 0.4 * everyone.Y)
        return everyone.assign(F=1 / chance)[rng.random(len(everyone)) < chance].head(rows)

    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        return self.population.truth(estimand, subgroup)


DESIGN_PROCESSES: dict[str, Process] = {
    "small_clusters": ClusterProcess(lambda rng, rows: np.ones(rows // 5)),
    "large_clusters": ClusterProcess(lambda rng, rows: rng.lognormal(0, 0.7, 300)),
    "exposed_by_cluster": ClusterProcess(lambda rng, rows: rng.lognormal(0, 0.3, 300), exposed_whole=True),
    "counted": CountedProcess(),
    "surveyed": SurveyedProcess(BINARY_PROCESSES["nonlinear"]),
}
