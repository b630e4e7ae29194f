"""One row for each finding, with its warnings and details."""

import json
import math
import uuid
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from typing import Any

import numpy as np
import pyarrow as pa

from survtmle_spark.analyses.confounding import sensitivities
from survtmle_spark.analyses.heterogeneity import Heterogeneity
from survtmle_spark.diagnostics.findings import warnings_of
from survtmle_spark.job.run import Run
from survtmle_spark.recording import details
from survtmle_spark.results.storage.results import FORMAT_VERSION, SCHEMA
from survtmle_spark.tmle.estimates import Estimate, covariance_of
from survtmle_spark.tmle.inference import all_equal, p_value
from survtmle_spark.warning import RunWarning

Record = dict[str, Any]


def results_table(
    run: Run,
    input_details: Mapping[str, Any],
    input_notes: Sequence[str] = (),
    input_warnings: Sequence[RunWarning] = (),
    gains: Sequence[Heterogeneity] = (),
) -> pa.Table:
    confounding = sensitivities(run)  # before the timings are read
    now = datetime.now(timezone.utc)
    shared = {
        "run_id": run.settings.run_id or f"{now:%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:8]}",
        "created_at": now,
        "level": run.settings.level,
        "n_excluded": run.dropped.rows,
        "seed": run.settings.seed,
        "format_version": FORMAT_VERSION,
    }
    about_run = details.of_run(run) | {"input": dict(input_details), "notes": [*input_notes, *run.notes]}
    records = []
    for estimate, warnings in zip(run.estimates, warnings_of(run), strict=True):
        found = [*input_warnings, *warnings]
        own = about_run | details.of_finding(run, estimate) | {"warning_codes": [each.code for each in found]}
        records.append(
            shared | _record(run, estimate) | {"warnings": [each.text for each in found], "details": own}
        )
    _add_follow_ups(run.estimates, records, confounding, gains)
    _test_subgroups(run.estimates, records)
    _adjust_p_values(records)
    for record in records:
        record["details"] = json.dumps(_plain(record["details"]), ensure_ascii=False, allow_nan=False)
    return pa.Table.from_pylist(records, schema=SCHEMA)


def _record(run: Run, estimate: Estimate) -> Record:
    value, std_error, alone = estimate.targeted.estimate, estimate.std_error, estimate.alone
    reach = estimate.critical_value * std_error
    back = np.exp if estimate.spec.scale == "ratio" else float
    own = alone or estimate
    return {
        "estimand": estimate.parameter.label,
        "exposure": estimate.fit.question.exposure.name,
        "outcome": estimate.fit.outcome.measure.name,
        "subgroup": estimate.subgroup.name,
        "estimate": float(back(value)),
        "std_error": std_error,
        "ci_lower": float(back(value - reach)),
        "ci_upper": float(back(value + reach)),
        "p_value": math.nan
        if estimate.why_not_estimable
        else p_value(value, std_error, estimate.variance.freedom),
        "n_rows": run.eligible(estimate),
        # A subgroup may have scored rows, and yet none that were fitted.
        "n_sampled": own.fit.sample.design.drawn_among(own.subgroup.rows)
        * (own.fit.sample is run.fitted[0].sample),
        "converged": bool(estimate.targeted.converged),
    }


def _add_follow_ups(
    estimates: Sequence[Estimate],
    records: list[Record],
    confounding: Sequence[Record],
    gains: Sequence[Heterogeneity],
) -> None:
    for record, stored in zip(records, confounding, strict=True):
        if stored:
            record["details"]["sensitivity"] = stored
    for each in gains:
        first = next(at for at, estimate in enumerate(estimates) if estimate.fit is each.fit)
        records[first]["details"]["who_gains"] = each.details


def _test_subgroups(estimates: Sequence[Estimate], records: list[Record]) -> None:
    for everyone, record in zip(estimates, records, strict=True):
        if everyone.subgroup.name is None:
            same = (
                each
                for each in estimates
                if each.fit is everyone.fit and each.parameter.label == everyone.parameter.label
            )
            groups = [each for each in same if each is not everyone and each.std_error > 0]
            if len(groups) > 1:
                values = np.array([each.targeted.estimate for each in groups])
                record["details"]["heterogeneity"] = all_equal(
                    values, covariance_of(groups), everyone.variance.freedom
                )


def _adjust_p_values(records: list[Record]) -> None:
    """Holm's adjustment over each estimand's exposures, levels and outcomes. It needs no independence."""
    families: dict[str, list[Record]] = {}
    for record in records:
        if record["subgroup"] is None and not math.isnan(record["p_value"]):
            default = not record["details"]["settings"]["estimand"]
            families.setdefault("default" if default else record["details"]["estimand"]["name"], []).append(
                record
            )
    for family in (each for each in families.values() if len(each) > 1):
        from statsmodels.stats.multitest import multipletests

        adjusted = multipletests([record["p_value"] for record in family], method="holm")[1]
        for record, value in zip(family, adjusted, strict=True):
            record["details"]["p_adjusted"] = value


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
