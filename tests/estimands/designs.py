"""One table on which every estimand has a known answer, and the ways of asking it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

ASKED = {"exposure": "a", "outcome": "y", "covariates": ["w", "group"], "id": "key", "n": 2_500}


def table(rows=10_000):
    """Each unit of an exposure adds 1 to a mean of 5. `a` also raises an event's risk from 0.2 to 0.4."""
    rng = np.random.default_rng(0)
    w, (cluster, week) = rng.uniform(-1.5, 1.5, rows), rng.integers(300, size=(2, rows))
    a, coin = (rng.random((2, rows)) < [expit(w), np.full(rows, 0.5)]) * 1
    hidden, shock = rng.normal(size=rows), 0.2 * rng.normal(size=300)[cluster]
    base = 5 + w + 0.5 * hidden + shock + 0.5 * rng.normal(size=rows)
    price, dose = w / 2 + rng.normal(size=rows), a * rng.uniform(0.5, 2, rows)
    level = a * rng.integers(1, 3, rows)
    taken, push = a * (hidden > -0.5), w + rng.normal(size=rows)
    happens = rng.random(rows) < 0.2 + 0.2 * a + 0.1 * w
    time = np.where(happens, rng.random(rows), 1 + rng.exponential(size=rows))
    censored_at = rng.exponential(3 * np.exp(-w / 2))
    return pd.DataFrame(
        {
            "key": np.arange(rows, dtype=np.int64),
            "w": w,
            "group": np.where(rng.random(rows) < 0.5, "east", "west"),
            "cluster": cluster,
            "week": week,
            "copies": rng.integers(1, 3, rows),
            "survey": rng.uniform(0.5, 2, rows),
            "chance": expit(w),
            "a": a,
            "y": base + a,
            "views": 2 + w / 2 + rng.uniform(-1, 1, rows),
            "happens": happens * 1,
            "time": np.minimum(time, censored_at),
            "ended": (time <= censored_at) * 1,
            "coin": coin,
            "y_coin": base + coin,
            "price": price,
            "y_price": base + price,
            "dose": dose,
            "y_dose": base + dose,
            "level": np.array(["none", "one", "two"])[level],
            "y_level": base + level,
            "taken": taken,
            "y_taken": base + taken,
            "push": push,
            "moved": push + hidden,
            "y_moved": base + push + hidden,
        }
    )


@dataclass(frozen=True)
class Case:
    estimand: str
    truth: float  # of its first row
    settings: dict = field(default_factory=dict)
    refuses: frozenset = frozenset()  # features that its estimand has, but not for this kind of exposure


def _on(exposure, **more):
    return {"exposure": exposure, "outcome": f"y_{exposure}", **more}


_NO_ARMS = frozenset({"propensity", "heterogeneity"})
_TIME = {"outcome": "time", "event": "ended", "horizons": 1}
CASES = {
    **{name: Case(name, 1) for name in ("ate", "att", "atc", "ato")},
    "lift": Case("lift", 0.2),
    "means": Case("means", 5),
    "mean_exposed": Case("mean_exposed", 6),
    "mean_unexposed": Case("mean_unexposed", 5),
    "risk_ratio": Case("risk_ratio", 2, {"outcome": "happens"}),
    "odds_ratio": Case("odds_ratio", 8 / 3, {"outcome": "happens"}),
    "levels": Case("ate", 1, _on("level", reference="none"), frozenset({"propensity"})),
    "npvi": Case("npvi", 1, _on("dose"), frozenset({"heterogeneity"})),
    "slope": Case("slope", 1, _on("price"), _NO_ARMS),
    "shift": Case("shift", 0.5, _on("price", shift=0.5)),
    "dose_response": Case("dose_response", 5.5, _on("price", doses=0.5)),
    "experiment": Case("ate", 1, _on("coin", propensity=0.5), frozenset({"benchmark"})),
    "ratio metric": Case("ate", 0.5, {"per": {"y": "views"}}),
    "quantile": Case("quantile", 1, {"quantiles": 0.75}),
    "instrument": Case("late", 1, _on("taken", instrument="a")),
    "numeric instrument": Case("late", 1, _on("moved", instrument="push"), _NO_ARMS),
    "risk by a horizon": Case("ate", 0.2, _TIME),
    "risk among the exposed": Case("att", 0.2, _TIME),
    "rmst": Case("rmst", -0.1, _TIME),
}
