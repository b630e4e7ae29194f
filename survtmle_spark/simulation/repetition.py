"""One repetition of a scenario: a fresh table, the product's own job on it, and its errors."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from survtmle_spark.diagnostics.gathering import warnings_of
from survtmle_spark.engines.embedded.opening import pandas_source
from survtmle_spark.job.run import run_estimate
from survtmle_spark.nuisance.rows import Arm, Rows
from survtmle_spark.sampling.covariance import SampleDesign
from survtmle_spark.settings import read_settings
from survtmle_spark.simulation.lazy_table import LazyTable
from survtmle_spark.simulation.processes.base import Process
from survtmle_spark.simulation.processes.catalogue import PROCESSES
from survtmle_spark.simulation.processes.paper import PaperProcess
from survtmle_spark.simulation.scenarios import Scenario
from survtmle_spark.table.source import Source
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.terms import TermMeans, untargeted


def repeat(scenario: Scenario, repetition: int) -> list[dict[str, Any]]:
    """One record for each estimand and subgroup. The two arguments fix all randomness."""
    rng, process = scenario.rng(repetition), PROCESSES[scenario.law]
    lazy = isinstance(process, PaperProcess) and not scenario.settings.get("whole_table")
    fixed = {"seed": int(rng.integers(2**31))} | ({"whole_table": False} if lazy else {})
    settings = read_settings({**process.question, **scenario.settings, **fixed})
    if isinstance(process, PaperProcess) and lazy:
        table, source = None, cast(Source, LazyTable(process, scenario.rows, rng))
    else:
        table = process.table(rng, scenario.rows)
        source = pandas_source(table)
    run, records = run_estimate(source, settings), []
    for estimate, warnings in zip(run.estimates, warnings_of(run), strict=True):
        label = estimate.parameter.label
        every_row = settings.pass_over_table != "never" or estimate.fit.sample.size == scenario.rows
        truth = process.truth(label, estimate.subgroup.name)
        if settings.conditional and table is not None:
            truth = table["effect"].mean()
        oracle, oracle_std_error = _oracle(
            process, estimate, table if every_row and not settings.by else None
        )
        inside = bool(estimate.interval.lower <= truth <= estimate.interval.upper)
        record = {
            "cell": scenario.key,
            "repetition": repetition,
            "estimand": label,
            "subgroup": estimate.subgroup.name or "everyone",
            "error": estimate.targeted.estimate - truth,
            "std_error": estimate.std_error,
            "plain_std_error": estimate.variance.std_error,
            "critical_value": estimate.critical_value,
            "inside_ends": inside if estimate.parameter.interval else None,
            "oracle_error": oracle - truth,
            "oracle_std_error": oracle_std_error,
            "gamma_n": estimate.targeted.details.get("gamma_n", 0.0),
            "n": run.sample.size,
            "scored": estimate.fit.sample.size,
            "warned": bool(warnings),
            "codes": [each.code for each in warnings],
        }
        records.append(record)
    return records


def _oracle(process: Process, estimate: Estimate, table: pd.DataFrame | None) -> tuple[float, float]:
    """The estimate and standard error from the process's true models, on `table` or else the run's rows.

    It shares a run's luck, so what sets the run apart from it is the doing of the fitted models.
    """
    frame, design, at = estimate.fit.sample.frame, estimate.fit.sample.design, estimate.subgroup.rows
    if table is not None:
        frame, design, at = table, SampleDesign(np.ones(len(table))), np.arange(len(table))
    true, family = process.true_models(frame), estimate.spec.family
    if true is None or family is None:
        return np.nan, np.nan
    a, weight = frame["A"].to_numpy(), design.weight / design.weight.sum()
    arms = Arm(a == 0, true.q0, 1 - true.g, 1 - true.g), Arm(a != 0, true.q1, true.g, true.g)
    rows = Rows(a, frame["Y"].to_numpy(), np.ones(len(a)), arms, {"mu": true.mu}, weight=weight).take(at)
    found = TermMeans(replace(family, target=untargeted), lambda _: rows).estimate(estimate.parameter)
    return found.estimate, design.variance(at, found.influence).std_error
