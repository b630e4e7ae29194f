"""The `details` of a result: settings, design, learners and diagnostics. Aggregates only, never rows."""

import platform
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from survtmle_spark import __version__
from survtmle_spark.diagnostics import summaries as diagnostics
from survtmle_spark.diagnostics.amounts import support_of
from survtmle_spark.diagnostics.findings import bounded_rows
from survtmle_spark.job.designing import spread_in
from survtmle_spark.job.run import Run
from survtmle_spark.nuisance.fitting import DEFAULT_LEARNER, QUARTER
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.recording.columns_read import columns_read
from survtmle_spark.sampling.allocation import inclusion_probabilities
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.method import METHODS

_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "statsmodels", "sklearn", "lightgbm", "pyspark")


def of_run(run: Run) -> dict[str, Any]:
    loaded = {
        name: getattr(sys.modules[name], "__version__", None) for name in _LIBRARIES if name in sys.modules
    }
    return {
        "settings": run.settings.record(),
        "missing": {name: count for name, count in run.dropped.missing.items() if count},
        "columns": columns_read(run),
        "zero_weight": run.dropped.zero_weight,
        "timings": {stage: round(seconds, 3) for stage, seconds in run.progress.seconds.items()},
        "passes": run.progress.passes,
        "versions": {"survtmle_spark": __version__, "python": platform.python_version(), **loaded},
    }


def of_finding(run: Run, estimate: Estimate) -> dict[str, Any]:
    spec, fit, own = estimate.spec, estimate.fit, estimate.of_sample
    found: dict[str, Any] = {
        "estimand": {"name": spec.name, "built_in": spec.family is not None, **estimate.parameter.parts},
        "question": _question(estimate),
        "learners": {
            role: list(each.candidates) for role, each in fit.main.models.fits.items() if each.candidates
        },
        "folds": fit.main.problem.folds,
        "log_scale": spec.scale == "ratio",
        "design": _design(run, estimate),
    }
    if fit.sample.design.counted:
        found["stands_for"] = round(fit.sample.design.weight[estimate.subgroup.rows].sum())
    if estimate.why_not_estimable:
        return found
    own = estimate if own.why_not_estimable else own
    found["interval"] = {
        "critical_value": estimate.critical_value,
        "level_of_each": estimate.level,
        "freedom": estimate.variance.freedom,
    }
    found["model_error"] = {
        "plain_std_error": np.sqrt(estimate.variance.total),
        "allowance": estimate.bias_margin,
        "drift": {name: each.value for name, each in estimate.remainders.items()},
    }
    found["precision"], found["diagnostics"] = _precision(run, estimate), _diagnostics(own)
    found["targeting"] = METHODS[run.settings.method].details(
        estimate.targeted.details, len(estimate.subgroup.rows) * estimate.variance.total
    )
    if support := support_of(estimate):
        found["diagnostics"]["support"] = support
    if fit.sample.design.cluster is not None:
        found["clusters"] = _clusters(estimate)
    if run.unseen is not None:
        found["scoring"] = _scoring(estimate, run.unseen)
        if run.settings.whole_table:
            found["whole_table"] = found["scoring"] | _whole_table(estimate)
    return found


def _question(estimate: Estimate) -> dict[str, Any]:
    fit, coding = estimate.fit, estimate.fit.question.coding
    return {
        "kind": fit.question.exposure.kind,
        "binary_exposure": coding.binary,
        "binary_outcome": fit.outcome.binary,
        "reference": coding.spelt(coding.reference_label) if coding.levels else coding.reference_label,
        "exposed": estimate.parameter.parts.get("level", coding.other_label),
        "covariates": [*fit.encoder.fills, *fit.encoder.levels],
    }


def _diagnostics(estimate: Estimate) -> dict[str, Any]:
    main, design, at = estimate.fit.main, estimate.fit.sample.design, estimate.subgroup.rows
    influence, last = estimate.targeted.influence, len(main.rows.arms) - 1
    arm = estimate.parameter.arms[0] if last > 1 else last  # of two, always the exposed
    bounded = np.any(list(bounded_rows(estimate).values()), axis=0)
    found: dict[str, Any] = {
        "propensity_bounds": (main.bounds.arms[arm], 1 - main.bounds.arms[0]),
        "bounded_rows": round(np.sum(design.count[at] * bounded)),
        "mean_influence": mean(influence, design.weight[at]),
        "influence": diagnostics.concentration(influence, design.weight[at]),
    }
    if estimate.subgroup.name is None and len(main.rows.arms) > 1:
        found["overlap"] = diagnostics.overlap(main.rows, arm)
        found["balance"] = diagnostics.balance(main.rows, (arm, 0 if arm else 1), main.problem.x)
    return found


def _clusters(estimate: Estimate) -> dict[str, Any]:
    variance = estimate.variance
    independent = variance.table + variance.draw
    return {
        "count": estimate.fit.sample.design.clusters_in(estimate.subgroup.rows),  # among the scored rows
        "cost": np.sqrt(variance.total / independent)
        if independent
        else 1.0,  # as a factor on the standard error
        # The share of the standard error that would be left with every row of the table.
        "floor": np.sqrt(max(1 - variance.draw / variance.total, 0))
        if variance.total and variance.table
        else None,
    }


def _scoring(estimate: Estimate, unseen: Array) -> dict[str, Any]:
    alone, at = estimate.alone, estimate.subgroup.rows
    value = alone.targeted.estimate if alone else np.nan
    return {
        "rows": estimate.fit.sample.design.drawn_among(at),
        "summed": estimate.influence.left is not None,  # whether the engine then summed over every row
        "sample_estimate": np.exp(value) if estimate.spec.scale == "ratio" else value,
        "sample_std_error": alone.std_error if alone else np.nan,
        "variance_draw": estimate.variance.draw,  # what scoring every row would remove
        "unseen_rows": round(unseen[at].sum()),
    }


def _whole_table(estimate: Estimate) -> dict[str, Any]:
    design, remainders, at = estimate.fit.sample.design, estimate.remainders, estimate.subgroup.rows
    bounded = bounded_rows(estimate)
    return {
        "plain_std_error": np.sqrt(estimate.variance.total),
        "step": estimate.targeted.estimate
        - estimate.evaluation_estimate,  # by which the sums moved the estimate
        "fold_error": remainders[QUARTER].bias_margin if QUARTER in remainders else 0.0,
        "bias": -remainders[DEFAULT_LEARNER].value if DEFAULT_LEARNER in remainders else 0.0,
        "bounded_rows": [round(np.sum(design.draw_weight[at] * bounded.get(arm, 0))) for arm in (1, 0)],
    }


def _design(run: Run, estimate: Estimate) -> dict[str, Any]:
    """A subgroup's row lists its own strata only."""
    sample, stratum = run.fitted[0].sample, estimate.fit.sample.stratum
    if run.table is None or run.design is None or sample.stratum is None or stratum is None:
        return {"kind": "sample", "n": sample.size, "pilot_n": 0, "strata": []}
    strata, design = run.table.strata, run.design
    labels, sampled = strata.labels(), sample.by_stratum(len(strata.rows))
    return {
        "kind": design.kind,
        "sampler": run.settings.sampler,
        "n": design.n,
        "pilot_n": design.pilot.sum(),
        "reused_from": design.reused_from,
        "variables": strata.variables,
        "cuts": strata.cuts,
        "pooled": strata.pooled,
        "strata": [
            {
                "label": labels[at],
                "rows": strata.rows[at],
                "h": design.h[at],
                "p": design.p[at],
                "sampled": sampled[at],
            }
            for at in np.flatnonzero(np.bincount(stratum[estimate.subgroup.rows]))
        ],
    }


def _precision(run: Run, final: Estimate) -> dict[str, Any]:
    """Of the fitted sample by itself, and of larger ones with its design."""
    estimate = final if final.of_sample.why_not_estimable else final.of_sample
    variance = estimate.variance
    found: dict[str, Any] = {
        "variance_table": variance.table + variance.clusters,
        "variance_draw": variance.draw,
    }
    if run.table is None or run.design is None or not variance.total:
        return found
    rows, design, sample = run.table.strata.rows, run.design, estimate.fit.sample
    spread = spread_in(estimate, len(rows), borrow=False)
    assert sample.stratum is not None
    drawn = sample.design.drawn
    mean_square = mean(spread.mean_square[sample.stratum[drawn]], sample.design.draw_weight[drawn])
    # How many times the rows a plain random sample would need for this precision.
    found["gain"] = mean_square / sample.size / max(variance.total - spread.beyond, 1e-300)
    if estimate.subgroup.name is None:
        # The scored rows know better what the clusters add.
        spread = (
            replace(spread, beyond=spread_in(final, len(rows), borrow=False).beyond)
            if run.settings.cluster
            else spread
        )
        z = final.critical_value
        found["by_n"] = [
            {
                "n": n,
                "half_width": z
                * spread.expected_variance(rows, rows * inclusion_probabilities(design.h, rows, n)) ** 0.5,
                "uniform_half_width": z * max(mean_square / n + spread.beyond, 0) ** 0.5,
            }
            for n in np.unique(np.geomspace(max(design.n / 10, 10), rows.sum(), 12).round().astype(np.int64))
        ]
    return found
