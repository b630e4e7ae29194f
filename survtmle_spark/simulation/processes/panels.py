"""Panels with a staggered start. The effect grows with time, and is larger for the earlier cohorts."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.simulation.processes.base import Process, question_of


@dataclass(frozen=True)
class PanelProcess(Process):
    """Trends are parallel only among units with the same covariates."""

    linear: bool  # whether the trend and the cohorts' log odds are linear in those
    periods: int = 5
    question = question_of("W1", "W2", unit="unit", period="period")

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame:
        """`rows` counts the units."""
        (w1, w2), period = rng.uniform(-2, 2, (2, rows, 1)), np.arange(self.periods)
        start = (
            1 + (rng.random((rows, 1)) > self._chances(w1, w2).cumsum(axis=1)[:, :-1]).sum(axis=1)[:, None]
        )
        level, trend = start + rng.standard_normal((rows, 1)), np.sqrt(period) * self._driver(w1, w2)
        y = level + trend + (period >= start) * _effect(start, period) + rng.standard_normal(trend.shape)
        unit, exposed = np.arange(rows)[:, None], period >= start
        columns = {"unit": unit, "period": period, "W1": w1, "W2": w2, "A": exposed * 1, "Y": y}
        return pd.DataFrame({name: np.broadcast_to(each, y.shape).ravel() for name, each in columns.items()})

    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        """The cohorts' shares are integrals over the covariates, by the midpoint rule."""
        w1, w2 = (each.reshape(-1, 1) for each in np.meshgrid(*[np.arange(-1.99, 2, 0.02)] * 2))
        start, period = np.arange(1, self.periods)[:, None], np.arange(self.periods)
        since = re.search(r"[-+]?\d+", estimand)
        counted = period - start == int(since[0]) if since else period >= start
        weight = counted * self._chances(w1, w2).mean(axis=0)[:-1, None]
        return float(np.average((period >= start) * _effect(start, period), weights=weight))

    def _driver(self, w1: Array, w2: Array) -> Array:
        return (w1 - w2) / 2 if self.linear else np.abs(w1) - 1 + np.sin(2 * w2) / 2

    def _chances(self, w1: Array, w2: Array) -> Array:
        """Of starting in each period after the first, and then of never starting."""
        logits = self._driver(w1, w2) * np.linspace(1, 0.3, self.periods - 1) - np.log(self.periods / 2)
        return softmax(np.pad(logits, [(0, 0), (0, 1)]), axis=1)


def _effect(start: Array, period: Array) -> Array:
    return 1 / start + 0.2 * (period - start)


PANEL_PROCESSES = {"linear_trends": PanelProcess(linear=True), "curved_trends": PanelProcess(linear=False)}
