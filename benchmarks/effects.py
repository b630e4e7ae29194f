"""Each row's effect, beside EconML's: its error against the truth, and the time to learn and predict it.

    python -m benchmarks.effects [--rows 1000000] [--forest] [--law NAME]

Our time includes the estimate, the fifths and writing the effects to Parquet. EconML's is its fit and its
predictions, held in memory.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from econml.dml import CausalForestDML
from econml.dr import DRLearner
from lightgbm import LGBMClassifier, LGBMRegressor, early_stopping
from scipy.special import expit

from survtmle_spark import estimate

COVARIATES = [f"x{index}" for index in range(10)]
# The first three laws are sums of curves and of their products, as our model is. The last needs a projection.
LAWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "mixed": lambda x: 0.5 * x[0] + 0.5 * np.sin(2 * x[1]) + 0.7 * (x[2] > 0.5) + 0.4 * x[0] * x[3],
    "two_sigmoids": lambda x: (1 + expit(6 * x[0] + 2)) * (1 + expit(6 * x[1] + 2)),
    "three_way": lambda x: 2.0 * ((x[0] > 0) & (x[1] > 0) & (x[2] > 0)),
    "slanted_edge": lambda x: 1.0 * (x[0] + x[1] + x[2] > 0),
}


def table(law: str, rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(1)
    x = rng.normal(size=(len(COVARIATES), rows))
    a, effect = (rng.random(rows) < expit(0.5 * x[0] - 0.5 * x[4])) * 1, LAWS[law](x)
    y = a * effect + x[0] + x[4] + x[5] ** 2 + x[6] * x[7] + rng.normal(size=rows)
    return pd.DataFrame(x.T, columns=COVARIATES).assign(key=np.arange(rows), a=a, y=y), effect


def ours(rows: pd.DataFrame) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder) / "effects"
        estimate(rows, exposure="a", outcome="y", covariates=COVARIATES, id="key", effects_output=target)
        return pd.read_parquet(target).sort_values("key")["effect"].to_numpy()


class StoppedEarly(LGBMRegressor):
    """With its default 100 trees, LightGBM would fit the noise of so rough a target."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> StoppedEarly:
        cut, stop = len(y) * 9 // 10, early_stopping(10, verbose=False)
        return super().fit(X[:cut], y[:cut], eval_X=X[cut:], eval_y=y[cut:], callbacks=[stop])


def dr_learner(rows: pd.DataFrame) -> np.ndarray:
    final = StoppedEarly(n_estimators=1_000, num_leaves=8, min_child_samples=200, verbose=-1)
    model = DRLearner(
        model_propensity=LGBMClassifier(verbose=-1),
        model_regression=LGBMRegressor(verbose=-1),
        model_final=final,
        min_propensity=0.02,
        random_state=1,
    )
    x = rows[COVARIATES].to_numpy()
    return model.fit(rows["y"], rows["a"], X=x).effect(x)


def causal_forest(rows: pd.DataFrame) -> np.ndarray:
    model = CausalForestDML(
        model_y=LGBMRegressor(verbose=-1),
        model_t=LGBMClassifier(verbose=-1),
        discrete_treatment=True,
        min_samples_leaf=50,
        random_state=1,
    )
    x = rows[COVARIATES].to_numpy()
    return model.fit(rows["y"], rows["a"], X=x).effect(x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--law", choices=list(LAWS), action="append")
    parser.add_argument("--forest", action="store_true", help="also the causal forest, which is slow")
    options = parser.parse_args()
    rivals = {"survtmle-spark": ours, "EconML DRLearner": dr_learner}
    rivals |= {"EconML CausalForestDML": causal_forest} if options.forest else {}
    for learn in rivals.values():  # so that no import is timed
        learn(table("mixed", 500)[0])
    print("| law | method | root mean squared error | seconds | processor seconds |\n" + "| --- " * 5 + "|")
    for law in options.law or LAWS:
        rows, truth = table(law, options.rows)
        for name, learn in rivals.items():
            start, busy = time.perf_counter(), time.process_time()
            error = np.sqrt(np.mean((learn(rows) - truth) ** 2))
            seconds, busy = time.perf_counter() - start, time.process_time() - busy
            print(f"| {law} | {name} | {error:.3f} | {seconds:.1f} | {busy:.1f} |", flush=True)


if __name__ == "__main__":
    main()
