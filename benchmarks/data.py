"""The benchmarks' tables. Each has a confounded binary exposure whose true average effect is 1."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

ROWS_PER_FILE = 2_500_000
NUMBERS = ["w1", "w2", "w3", "w4"]
QUESTION: dict[str, Any] = {"exposure": "a", "outcome": "y", "covariates": [*NUMBERS, "region"]}
MORE = [f"x{index}" for index in range(45)]
METRICS = [f"{kind}{index}" for kind in ("did", "count", "amount") for index in range(3)]
WIDE = [f"w{index}" for index in range(50)]
STORES = 1_000_000
_TIERS = ["basic", "bronze", "silver", "gold"]
_REGIONS = [f"region {index}" for index in range(8)]


Maker = Callable[[int, int], pd.DataFrame]  # from a number of rows and a file's index


@dataclass(frozen=True)
class Truth:
    """Each row's true models."""

    propensity: Any
    baseline: Any
    effect: Any = 1.0
    exposed_spread: float = 1.0  # of the outcome's noise. It is 1 on the other rows

    def drawn(self, rng: np.random.Generator) -> tuple[Any, Any]:
        """The exposure and the outcome."""
        a = rng.random(len(self.propensity)) < self.propensity
        noise = np.where(a, self.exposed_spread, 1) * rng.standard_normal(len(a))
        return a, self.baseline + a * self.effect + noise

    def least_std_error(self, rows: int) -> float:
        """The efficiency bound: the standard error of a table of this size, if the models were known."""
        noise = np.mean(self.exposed_spread**2 / self.propensity + 1 / (1 - self.propensity))
        return float(np.sqrt((noise + np.var(self.effect)) / rows))


def truth_of(columns: Mapping[str, Any]) -> Truth:
    if WIDE[-1] in columns:
        w, weights = np.array([columns[name] for name in WIDE]), np.arange(1, len(WIDE) + 1) ** -0.5
        s, t = (
            (weights / np.linalg.norm(weights)).astype("float32") @ w,
            w[0] * np.tanh(w[10:20].sum(axis=0) / 2),
        )
        return Truth(expit(0.7 * s + 0.4 * np.clip(t, -2, 2) - 0.5), s + 0.5 * np.maximum(s, 0) ** 2 + t)
    w1, w2, w3, w4 = (np.asarray(columns[name]) for name in NUMBERS)
    region = pd.Categorical(columns["region"], _REGIONS).codes
    propensity = expit(-1 + 0.5 * w1 + 0.6 * (w2 > 0.5) - 0.3 * w3 + 0.05 * region)
    return Truth(propensity, np.sin(w1) + 0.5 * w2 + 0.3 * w3 * w4 + 0.1 * region, 1 + 0.5 * w1, 2.0)


def table(rows: int, part: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(part)
    columns: dict[str, Any] = {"id": part * rows + np.arange(rows)}
    columns |= dict(zip(NUMBERS, rng.standard_normal((4, rows)), strict=True))
    columns["region"] = pd.Categorical.from_codes(rng.integers(len(_REGIONS), size=rows), _REGIONS)
    a, y = truth_of(columns).drawn(rng)
    columns |= {"a": a.astype("int32"), "y": y}
    # The exposure as text, and with its exposed rows split among three levels of the same effect.
    columns["offer"] = pd.Categorical.from_codes(a.astype(int), _TIERS[:2])
    columns["tier"] = pd.Categorical.from_codes(a * rng.integers(1, 4, size=rows), _TIERS)
    return pd.DataFrame(columns | {"store": rng.integers(STORES, size=rows)})


def with_metrics(rows: int, part: int = 0) -> pd.DataFrame:
    """With the nine outcomes `METRICS` added: yes or no, counts, and amounts that are often 0."""
    rng, frame, more = np.random.default_rng([part, 2]), table(rows, part), {}
    for index, rate in enumerate((0.3, 0.1, 0.03)):
        level = (0.1 * frame["a"] + 0.4 * frame[NUMBERS[index]] + 0.2 * frame["w4"]).to_numpy()
        did = rng.random(rows) < expit(level + logit(rate))
        more[f"did{index}"] = did.astype("int32")
        more[f"count{index}"] = rng.poisson(10 * rate * np.exp(level)).astype("int32")
        more[f"amount{index}"] = did * rng.lognormal(level, 0.7).round(2)
    return frame.assign(**more)


def wide_table(rows: int, part: int = 0) -> pd.DataFrame:
    """All the 50 covariates `WIDE` confound, through two sums of them."""
    rng = np.random.default_rng([part, 3])
    frame = pd.DataFrame(rng.standard_normal((len(WIDE), rows), np.float32).T, columns=WIDE)
    a, y = truth_of(frame).drawn(rng)
    return frame.assign(id=part * rows + np.arange(rows), a=a.astype("int32"), y=y)


def with_noise(rows: int, part: int = 0) -> pd.DataFrame:
    """With the columns `MORE` added, which are noise. Every sixth is text."""
    rng, more = np.random.default_rng([part, 1]), {}
    for index, name in enumerate(MORE):
        is_text = index % 6 == 5
        more[name] = (
            pd.Categorical.from_codes(rng.integers(len(_REGIONS), size=rows), _REGIONS)
            if is_text
            else rng.standard_normal(rows)
        )
    return table(rows, part).assign(**more)


def files(folder: Path, rows: int, make: Maker) -> list[str]:
    """Parquet files that hold this many rows. They are made once, and a smaller table is the first few."""
    size = min(rows, ROWS_PER_FILE)
    folder = folder / f"{make.__name__}-{size}"
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"part-{part:03}.parquet" for part in range(rows // size)]
    for part, path in enumerate(paths):
        if not path.exists():
            frame = make(size, part)
            few_values = list(frame.select_dtypes(["category", "int32"]))
            frame.to_parquet(path.with_suffix(".tmp"), index=False, use_dictionary=few_values)
            path.with_suffix(".tmp").rename(path)
    return [str(path) for path in paths]


def for_doubleml(frame: pd.DataFrame) -> Any:
    """DoubleML's interactive model with LightGBM's defaults and five folds, ready to fit."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    coded = frame[["a", "y", *NUMBERS]].assign(region=frame["region"].astype("category").cat.codes)
    return DoubleMLIRM(
        DoubleMLData(coded, "y", "a"), LGBMRegressor(verbose=-1), LGBMClassifier(verbose=-1), n_folds=5
    )
