"""The driver's work: what the design gains, the paper's core, and how a fit grows with its sample."""

from __future__ import annotations

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.measure import Measured, Options, Row, in_turn, measure, median_seconds
from survtmle_spark import estimate, estimate_from_sample
from survtmle_spark.simulation.processes.paper import PAPER_PROCESSES, PaperProcess

_TMLE_NPVI_SECONDS = 17.7  # the R package on a similar machine: a stated figure, not measured in this run


def design_gain(options: Options) -> list[Row]:
    rng = np.random.default_rng(0)
    law_3 = PAPER_PROCESSES["3"].table(rng, 4_000_000)
    to_width = partial(estimate, law_3, **PaperProcess.question, half_width=0.2, score_n=0)
    sizes = [
        np.median([to_width(design=design, seed=seed).details["design"]["n"] for seed in range(3)])
        for design in ("optimal", "uniform")
    ]
    w = rng.standard_normal(4_000_000)
    a = rng.random(len(w)) < expit(-7.73 + 0.5 * w)
    rare = pd.DataFrame({"w": w, "a": a, "y": a + w + rng.standard_normal(len(w))})
    question = {"exposure": "a", "outcome": "y", "covariates": "w"}
    designed = estimate(rare, score_n=0, **question).to_pandas().std_error[0]
    plain = np.median(
        [
            estimate(rare.sample(20_000, random_state=seed), **question).to_pandas().std_error[0]
            for seed in range(5)
        ]
    )
    return [
        {
            "case": "the paper's law 3 with its V: rows drawn to reach a half-width of 0.2",
            "our design": int(sizes[0]),
            "uniform draw": int(sizes[1]),
            "ratio": f"{sizes[0] / sizes[1]:.2f}",
        },
        {
            "case": f"1 row in {round(1 / a.mean(), -2):,.0f} exposed, N = 4·10⁶, n = 20,000: standard error",
            "our design": f"{designed:.3f}",
            "uniform draw": f"{plain:.3f}",
            "ratio": f"{designed / plain:.2f}",
        },
    ]


def paper_core(options: Options) -> list[Row]:
    sample = PAPER_PROCESSES["1"].table(np.random.default_rng(0), 10_000)
    fit = partial(estimate_from_sample, sample, **(PaperProcess.question | {"strata": None}), method="paper")
    seconds = median_seconds(in_turn({"paper": fit}, 7)["paper"])
    return [
        {
            "work": "`method: paper`, NPVI, n = 10,000",
            "seconds": f"{seconds:.2f}",
            "tmle.npvi, as stated": _TMLE_NPVI_SECONDS,
        }
    ]


def growth(options: Options) -> list[Row]:
    """The default fit, with each of its sizes in turn ten times the usual."""
    rows: list[Row] = []
    usual = None
    for shape in ((20_000, 50, 500), (200_000, 50, 500), (20_000, 500, 500), (20_000, 50, 5_000)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            run = pool.submit(_fit_shape, *shape).result()
        usual = usual or run
        rows.append(
            dict(zip(("rows", "covariates", "categories"), shape, strict=True))
            | {
                "seconds": f"{run.seconds:.1f}",
                "÷ the first": f"{run.seconds / usual.seconds:.1f}",
                "peak MB": round(run.python_mb),
            }
        )
    return rows


def _fit_shape(rows: int, columns: int, categories: int) -> Measured:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((rows, columns - 1))).add_prefix("w")
    code = rng.integers(categories, size=rows)
    shift = 0.3 * rng.standard_normal(categories)[code]
    a = rng.random(rows) < expit(0.5 * frame["w0"] + shift)
    y = a + frame["w0"] + np.abs(frame["w1"]) + shift + rng.standard_normal(rows)
    question = {
        "exposure": "a",
        "outcome": "y",
        "covariates": [*frame.columns, "code"],
        "categorical": "code",
    }
    frame = frame.assign(code=code, a=a, y=y)
    estimate_from_sample(frame.head(200), exposure="a", outcome="y", covariates="w0")  # imports
    return measure(lambda: estimate_from_sample(frame, **question).details["timings"])
