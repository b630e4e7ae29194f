"""One row of the results table for each estimate, with its warnings and details."""

import json
import math
import uuid
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from typing import Any

import numpy as np
import pyarrow as pa

from survtmle_spark.analyses.heterogeneity import Heterogeneity
from survtmle_spark.analyses.multiplicity import holm_p_values, subgroup_tests
from survtmle_spark.analyses.risk_curves import risk_curves
from survtmle_spark.diagnostics.assignment import split_of
from survtmle_spark.diagnostics.gathering import warnings_of
from survtmle_spark.recording.details import Context, of_estimate, of_run, panel_of
from survtmle_spark.results.details import SensitivityDetails
from survtmle_spark.results.storage.results import FORMAT_VERSION, SCHEMA
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.run import Run


def results_table(
    run: Run,
    context: Context,
    confounding: Mapping[int, SensitivityDetails],
    heterogeneity: Sequence[Heterogeneity],
) -> pa.Table:
    now = datetime.now(timezone.utc)
    shared = {
        "run_id": context.run_id or f"{now:%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:8]}",
        "created_at": now,
        "level": run.level,
        "n_excluded": run.dropped.rows + (run.plan.panel.left_out if run.plan.panel else 0),
        "seed": run.plan.seed,
        "format_version": FORMAT_VERSION,
    }
    about_run, split, records = of_run(run, context), split_of(run), []
    details = _with_analyses(run, context, confounding, heterogeneity)
    for estimate, own, warnings in zip(run.estimates, details, warnings_of(run), strict=True):
        found = [*(split.warnings if split else ()), *context.warnings, *warnings]
        own["warning_codes"] = [each.code for each in found]
        if split:
            own["split"] = split.details
        stored = json.dumps(_plain({**about_run, **own}), ensure_ascii=False, allow_nan=False)
        texts = [each.text for each in found]
        records.append(shared | _record(run, estimate) | {"warnings": texts, "details": stored})
    return pa.Table.from_pylist(records, schema=SCHEMA)


def _with_analyses(
    run: Run,
    context: Context,
    confounding: Mapping[int, SensitivityDetails],
    heterogeneity: Sequence[Heterogeneity],
) -> list[dict[str, Any]]:
    """Each estimate's details, with the results of the analyses that belong on its row."""
    estimates, settings = run.estimates, context.settings
    fits = [id(each.fit) for each in estimates]
    by_position: dict[str, Mapping[int, Any]] = {
        "sensitivity": confounding,
        "panel": {at: panel for at, each in enumerate(estimates) if (panel := panel_of(run, each))},
        "who_gains": {fits.index(id(each.fit)): each.details for each in heterogeneity},
        "curves": risk_curves(estimates, run.level),
        "heterogeneity": subgroup_tests(estimates),
        "p_adjusted": holm_p_values(estimates, by_estimand=bool(settings["estimand"])),
    }
    return [
        {**of_estimate(run, each, bool(settings["whole_table"]))}
        | {key: found[at] for key, found in by_position.items() if at in found}
        for at, each in enumerate(estimates)
    ]


def _record(run: Run, estimate: Estimate) -> dict[str, Any]:
    interval = estimate.interval
    back = np.exp if estimate.spec.scale == "ratio" else float
    own = estimate.of_sample
    return {
        "estimand": estimate.parameter.label,
        "exposure": estimate.question.cause.measure.name,
        "outcome": estimate.parameter.outcome,
        "subgroup": estimate.subgroup.name,
        "estimate": float(back(estimate.targeted.estimate)),
        "std_error": interval.std_error,
        "ci_lower": float(back(interval.lower)),
        "ci_upper": float(back(interval.upper)),
        "p_value": estimate.p_value,
        "n_rows": run.eligible(estimate),
        # A subgroup may have evaluated rows, and yet none that were fitted.
        "n_sampled": own.fit.sample.design.drawn_among(own.subgroup.rows) * (own.fit.sample is run.sample),
        "converged": bool(estimate.targeted.converged),
    }


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN, and knows nothing of numpy."""
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)
