"""A process whose exposure has four levels, one of them rare, and confounding that is not linear."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from survtmle_spark.simulation.processes.base import Process, question_of

_MEANS = {"a": 5.0, "b": 6.0, "c": 4.5, "d": 7.0}


@dataclass(frozen=True)
class LevelProcess(Process):
    question = question_of("W1", "W2", reference="a")

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        w1, w2 = rng.standard_normal((2, rows))
        logits = [0 * w1, 0.7 * np.sin(2 * w1) - 0.3, 0.6 * np.abs(w2) - 1, 0.8 * (w1 > 0) - 2.5]
        level = (rng.random(rows) > softmax(logits, axis=0).cumsum(axis=0)[:-1]).sum(axis=0)
        # Everything but the level's own mean averages 0.
        shape = np.sin(2 * w1) + np.abs(w2) - np.sqrt(2 / np.pi) + 0.3 * level * w1
        y = np.array(list(_MEANS.values()))[level] + shape + rng.standard_normal(rows)
        return pd.DataFrame({"W1": w1, "W2": w2, "A": pd.Categorical.from_codes(level, list(_MEANS)), "Y": y})

    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        name, level = re.findall(r"\w+", estimand)[:2]
        mean, reference = _MEANS[level], _MEANS["a"]
        return {"mean": mean, "ate": mean - reference, "lift": mean / reference - 1}[name]
