"""The `details` of a result: settings, design, learners and summaries. Aggregates only, never rows."""

import platform
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from survtmle_spark import __version__
from survtmle_spark.diagnostics import summaries
from survtmle_spark.diagnostics.panel import events_of, trend_test
from survtmle_spark.diagnostics.positivity import bounded_rows, support_of
from survtmle_spark.diagnostics.summaries import columns_read
from survtmle_spark.nuisance.fitting import DEFAULT_LEARNER, QUARTER
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.recording.comparison import comparison_of
from survtmle_spark.results.details import (
    ClusterDetails,
    DesignDetails,
    DiagnosticsDetails,
    EstimandDetails,
    EstimateDetails,
    LearnerDetails,
    PanelDetails,
    QuestionDetails,
    RunDetails,
    ScoringDetails,
    SettingsDetails,
    WholeTableDetails,
)
from survtmle_spark.table.panel import Pattern
from survtmle_spark.tmle.estimates import Estimate, covariance_of
from survtmle_spark.tmle.inference import critical_value, joint_level
from survtmle_spark.tmle.precision import precision_of
from survtmle_spark.tmle.run import Run
from survtmle_spark.warning import RunWarning

_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "statsmodels", "sklearn", "lightgbm", "pyspark")


@dataclass(frozen=True)
class Context:
    """What is recorded of a run beside its statistics."""

    settings: Mapping[str, Any]  # as they are stored
    run_id: str | None
    input: Mapping[str, Any]
    notes: Sequence[str]  # from reading the table, as are the warnings
    warnings: Sequence[RunWarning]


def of_run(run: Run, context: Context) -> RunDetails:
    loaded = {
        name: getattr(sys.modules[name], "__version__", None) for name in _LIBRARIES if name in sys.modules
    }
    of_outcomes = (note for each in run.questions for outcome, _ in each.asked for note in outcome.notes)
    durations = (each.name for each in run.plan.measures if run.plan.kinds[each.name] == "duration")
    in_days = (f"{name} is a duration, and counts in days." for name in durations)
    found: RunDetails = {
        "settings": cast(SettingsDetails, context.settings),
        "missing": {name: count for name, count in run.dropped.missing.items() if count},
        "columns": columns_read(run),
        "zero_weight": run.dropped.zero_weight,
        "timings": {stage: round(seconds, 3) for stage, seconds in run.progress.seconds.items()},
        "passes": run.progress.passes,
        "versions": {"survtmle_spark": __version__, "python": platform.python_version(), **loaded},
        "input": dict(context.input),
        "notes": [*context.notes, *run.notes, *dict.fromkeys(of_outcomes), *in_days],
    }
    if run.pass_failed:
        found["pass_failed"] = True
    return found


def of_estimate(run: Run, estimate: Estimate, whole_table: bool) -> EstimateDetails:
    spec, fit, own = estimate.spec, estimate.fit, estimate.of_sample
    learnt = {role: each.candidates for role, each in fit.main.models.fits.items() if each.candidates}
    found: EstimateDetails = {
        "estimand": cast(
            EstimandDetails,
            {"name": spec.name, "built_in": spec.family is not None, **estimate.parameter.parts},
        ),
        "question": _question(estimate),
        "learners": {role.key: cast(list[LearnerDetails], list(each)) for role, each in learnt.items()},
        "models": [{"role": role.target, "arm": role.arm, "key": role.key} for role in learnt],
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
        "plain_std_error": estimate.variance.std_error,
        "allowance": estimate.bias_margin,
        "drift": {name: each.value for name, each in estimate.remainders.items()},
    }
    found.update(cast(EstimateDetails, estimate.interval.details))
    if comparison := comparison_of(estimate):
        found["comparison"] = comparison
    found["precision"], found["diagnostics"] = precision_of(run, estimate), _diagnostics(own, estimate)
    found["targeting"] = _targeting(estimate)
    if support := support_of(estimate):
        found["diagnostics"]["support"] = support
    if fit.sample.design.cluster is not None:
        found["clusters"] = _clusters(estimate)
    if run.unseen is not None:
        found["scoring"] = _scoring(estimate, run.unseen)
        if whole_table or estimate.summed:
            found["whole_table"] = _whole_table(estimate, found["scoring"])
    return found


def _targeting(estimate: Estimate) -> dict[str, Any]:
    found = dict(estimate.targeted.details)
    if estimate.spec.published and "gamma_n" in found:
        found["sigma_n"] = len(estimate.subgroup.rows) * estimate.variance.total * (1 - found["gamma_n"]) ** 2
    return found


def _question(estimate: Estimate) -> QuestionDetails:
    fit, coding = estimate.fit, estimate.question.cause
    return {
        "kind": fit.exposure.kind,
        "binary_exposure": coding.binary,
        "binary_outcome": fit.response.binary,
        "reference": coding.spelt(coding.reference_label),
        "exposed": estimate.parameter.parts.get(
            "level", coding.other_label and coding.spelt(coding.other_label)
        ),
        "covariates": fit.encoder.covariates,
    }


def _diagnostics(estimate: Estimate, final: Estimate) -> DiagnosticsDetails:
    """Of the fitted sample, except for the rows that carry the final estimate's variance."""
    main, design, at = estimate.fit.main, estimate.design, estimate.subgroup.rows
    influence, last = estimate.targeted.influence, len(main.rows.arms) - 1
    arm = estimate.parameter.arms[0] if last > 1 else last  # of two, always the exposed
    bounded = np.any(list(bounded_rows(estimate).values()), axis=0)
    found: DiagnosticsDetails = {
        "propensity_bounds": [main.bounds.arms[arm], 1 - main.bounds.arms[0]],
        "bounded_rows": round(np.sum(design.count[at] * bounded)),
        "mean_influence": mean(influence, design.weight[at]),
        "influence": summaries.concentration(final),
    }
    if estimate.subgroup.name is None and len(main.rows.arms) > 1:
        found["overlap"] = summaries.overlap(main.rows, arm)
        found["balance"] = summaries.balance(estimate, (arm, 0 if arm else 1))
    return found


def _clusters(estimate: Estimate) -> ClusterDetails:
    variance = estimate.variance
    independent = variance.table + variance.draw
    has_floor = variance.total and variance.table
    return {
        "count": estimate.design.clusters_in(estimate.subgroup.rows),
        "cost": np.sqrt(variance.total / independent) if independent else 1.0,
        "floor": np.sqrt(max(1 - variance.draw / variance.total, 0)) if has_floor else None,
    }


def _scoring(estimate: Estimate, unseen: Array) -> ScoringDetails:
    alone, at = estimate.alone, estimate.subgroup.rows
    value = alone.targeted.estimate if alone else np.nan
    return {
        "rows": estimate.design.drawn_among(at),
        "summed": estimate.summed,
        "sample_estimate": np.exp(value) if estimate.spec.scale == "ratio" else value,
        "sample_std_error": alone.std_error if alone else np.nan,
        "variance_draw": estimate.variance.draw,
        "unseen_rows": round(unseen[at].sum()),
    }


def _whole_table(estimate: Estimate, scoring: ScoringDetails) -> WholeTableDetails:
    design, remainders, at = estimate.design, estimate.remainders, estimate.subgroup.rows
    bounded = bounded_rows(estimate)
    return {
        **scoring,
        "plain_std_error": estimate.variance.std_error,
        "step": estimate.targeted.estimate - estimate.evaluation_estimate,
        "fold_error": remainders[QUARTER].bias_margin if QUARTER in remainders else 0.0,
        "bias": -remainders[DEFAULT_LEARNER].value if DEFAULT_LEARNER in remainders else 0.0,
        "bounded_rows": [round(np.sum(design.draw_weight[at] * bounded.get(arm, 0))) for arm in (1, 0)],
    }


def _design(run: Run, estimate: Estimate) -> DesignDetails:
    """A subgroup's row lists its own strata only."""
    sample, stratum = run.sample, estimate.fit.sample.stratum
    if run.table is None or run.design is None or sample.stratum is None or stratum is None:
        return {"kind": "sample", "n": sample.size, "pilot_n": 0, "strata": []}
    strata, design = run.table.strata, run.design
    labels, sampled = strata.labels(), sample.by_stratum(len(strata.rows))
    return {
        "kind": design.kind,
        "sampler": run.options.draw.sampler,
        "n": design.n,
        "pilot_n": design.pilot.sum(),
        "reused_from": design.reused_from,
        "variables": list(strata.variables),
        "cuts": {name: list(each) for name, each in strata.cuts.items()},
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


def panel_of(run: Run, overall: Estimate) -> PanelDetails | None:
    if not (panel := run.plan.panel) or not run.table or "since" in overall.parameter.parts:
        return None
    coding, events = overall.fit.coding, events_of(run, overall)
    level = joint_level(covariance_of(events), run.level, run.plan.seed) if len(events) > 1 else run.level
    found = {
        "periods": panel.periods,
        "periods_used": len(overall.fit.rows.more["cohorts"].periods),
        "evenly_spaced": panel.evenly_spaced,
        "units": {label: round(share * run.table.rows) for label, share in coding.levels.items()},
        "switches_off": panel.units[Pattern.SWITCHES_OFF],
        "always_exposed": panel.units[Pattern.ALWAYS_EXPOSED],
        "incomplete": panel.incomplete,
        "trend_test": trend_test(run, overall),
        "band": critical_value(level, min(each.variance.freedom for each in [overall, *events])),
    }
    return cast(PanelDetails, found)
