"""What an experiment's many metrics cost, and a censored time; and the interval beside CUPED's."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import data
from benchmarks.embedded import _folder
from benchmarks.measure import Options, Row, beside_the_first, found_by, measure, take_turns
from survtmle_spark import estimate

_OUTCOMES = {  # given a standard normal covariate and noise
    "linear": lambda w, noise: w + noise,
    "unrelated": lambda w, noise: noise,
    "0 or 1": lambda w, noise: (w + noise > 2) * 1,
    "heavy tails": lambda w, noise: np.exp(0.5 * w + noise),
    "nonlinear": lambda w, noise: np.sin(2 * w) + np.abs(w) + 0.5 * noise,
}


def with_times(rows: int, part: int = 0) -> pd.DataFrame:
    """With a `coin` that changes nothing, and a time whose censoring depends on the covariates."""
    rng, frame = np.random.default_rng([part, 4]), data.with_metrics(rows, part)
    time = rng.exponential(500 * np.exp(0.3 * frame["a"] - 0.5 * frame["w1"] - 0.3 * frame["w2"]))
    lost = rng.exponential(900 * np.exp(-0.6 * np.tanh(frame["w1"])))
    whole = {"coin": rng.integers(2, size=rows), "days": np.minimum(time, lost), "ended": time <= lost}
    return frame.assign(**{name: each.astype("int32") for name, each in whole.items()})


def ten_metrics(options: Options) -> list[Row]:
    """On a tenth of the rows. The mixed ten have a ratio, a quantile and a cap among them."""
    one, ten = "--exposure coin --propensity 0.5 --outcome y", "," + ",".join(data.METRICS)
    mixed = " --per amount0=count0 --quantiles amount1=0.99 --winsorize amount2=0.999"
    return _in_turn({"one metric": one, "ten means": one + ten, "ten, mixed": one + ten + mixed}, options)


def three_horizons(options: Options) -> list[Row]:
    """On a tenth of the rows."""
    timed = "--exposure a --outcome days --event ended --horizons 90,180,365"
    return _in_turn({"a 0/1 outcome": "--exposure a --outcome did0", "three horizons": timed}, options)


def beside_cuped(options: Options) -> list[Row]:
    """The default's standard error over CUPED's, in three experiments for each cell."""
    return [
        {"outcome": name}
        | {
            f"{rows:,} rows": "{:.3f} to {:.3f}".format(
                *np.quantile([_over_cuped(outcome, rows, seed) for seed in range(3)], [0, 1])
            )
            for rows in (2_000, 20_000)
        }
        for name, outcome in _OUTCOMES.items()
    ]


def _over_cuped(outcome: Any, rows: int, seed: int) -> float:
    rng = np.random.default_rng(seed)
    (w, noise), a = rng.standard_normal((2, rows)), rng.integers(2, size=rows)
    frame = pd.DataFrame({"w": w, "a": a, "y": outcome(w, noise + 0.05 * a)})
    left = (frame["y"] - frame["y"].cov(frame["w"]) / frame["w"].var() * w).groupby(a)
    ours = estimate(frame, exposure="a", outcome="y", covariates="w", propensity=0.5).to_pandas()
    return float(ours["std_error"][0] / np.sqrt((left.var() / left.size()).sum()))


def _in_turn(jobs: Mapping[str, str], options: Options) -> list[Row]:
    folder = _folder(options, options.rows // 10, with_times)
    command = [sys.executable, "-m", "survtmle_spark", "run", "--json", "--engine", "embedded", "--id", "id"]
    command += ["--input", str(folder), "--covariates", ",".join(data.QUESTION["covariates"])]

    def run(flags: str) -> dict[str, Any]:
        rows = json.loads(subprocess.run([*command, *flags.split()], capture_output=True, check=True).stdout)
        return found_by(rows[0]) | {"over the table's": max(map(_over_the_tables, rows))}

    timed = {name: partial(measure, partial(run, flags)) for name, flags in jobs.items()}
    found = take_turns(timed, options.rounds, options.log)
    kept = ("work", "seconds", "÷ the first", "in CPU seconds", "rows scored", "seconds by stage")
    return [
        {name: row[name] for name in kept}
        | {"peak MB": round(max(run.total_mb - run.python_mb for run in runs))}
        | {"standard error ÷ the table's, at most": "{:.2f}".format(runs[0].value["over the table's"])}
        for row, runs in zip(beside_the_first(found), found.values(), strict=True)
    ]


def _over_the_tables(row: Mapping[str, Any]) -> float:
    """The table's is what is left without the draw's variance and the bias margin."""
    details = json.loads(row["details"]) if isinstance(row["details"], str) else row["details"]
    draw = details.get("scoring", {}).get("variance_draw", 0.0)
    own = details["model_error"]["plain_std_error"] ** 2 - draw
    return float(row["std_error"] / np.sqrt(own))
