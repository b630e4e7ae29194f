"""The Python interface. Every keyword argument is a setting; docs/settings.md lists them."""

import os
from functools import cache
from typing import Any

import pandas as pd
import pyarrow as pa

from survtmle_spark.analyses.confounding import sensitivities
from survtmle_spark.analyses.heterogeneity import heterogeneity_of
from survtmle_spark.analyses.row_effects import RowEffects
from survtmle_spark.analyses.saved_model import SavedModel
from survtmle_spark.effect_model import MODEL, EffectModel, effect_rows, with_derivations
from survtmle_spark.engines.opening import OpenTable, opened
from survtmle_spark.errors import SettingsError, SurvtmleError, refuse
from survtmle_spark.job.run import run_draw, run_estimate, run_on_sample
from survtmle_spark.progress import log
from survtmle_spark.recording.details import Context
from survtmle_spark.recording.records import results_table
from survtmle_spark.recording.scores import scores_of
from survtmle_spark.redact import redact
from survtmle_spark.report.page import REPORT, check_report, write_report
from survtmle_spark.result import Result
from survtmle_spark.results.storage import results
from survtmle_spark.results.storage.checks import check_outputs
from survtmle_spark.results.storage.results import RESULTS
from survtmle_spark.results.storage.whole_tables import EFFECTS, SAMPLE, SCORES
from survtmle_spark.sampling.known_h import Earlier, earlier_design
from survtmle_spark.settings import Settings, read_settings
from survtmle_spark.settings.keywords import shows_settings
from survtmle_spark.settings.request import read_call, request_for
from survtmle_spark.tmle.run import Run

_OF_THE_DRAW = (
    "input",
    "strata",
    "id",
    "n",
    "score_n",
    "half_width",
    "pilot_n",
    "design",
    "sampler",
    "whole_table",
    "effects_output",
    "scores_output",
)


@shows_settings()
def estimate(data: Any = None, **settings: Any) -> Result:
    """Estimate the effect of `exposure` on `outcome`, adjusted for `covariates`, from a designed sample.

    `data` is a Spark (classic or Connect), pandas, polars or Arrow table, a path, or `table:NAME`.

        result = estimate("sales.parquet", exposure="discount", outcome="spend", covariates=["age", "region"])
        print(result)
    """
    data, checked = read_call(data, settings, "estimate")
    check_report(checked.report)
    with opened(request_for(data, checked)) as table:
        _check_outputs(checked, table.spark)
        run = run_estimate(table.source, checked, _earlier(checked, table.spark))
        return _deliver(checked, run, table)


@shows_settings()
def draw_sample(data: Any = None, **settings: Any) -> pd.DataFrame:
    """The rows that `estimate` would fit on, with their `stratum`, `inclusion_probability` and `weight`.

    With `output`, the sample is also stored there.

        sample = draw_sample("sales.parquet", exposure="discount", outcome="spend", n=5_000)
    """
    data, checked = read_call(data, settings, "sample")
    with opened(request_for(data, checked, whole_rows=True)) as table:
        outputs = [(SAMPLE, checked.output)]
        check_outputs(outputs, input=checked.input, format=checked.format, spark=table.spark)
        sample = run_draw(table.source, checked)
        if not isinstance(data, pd.DataFrame):  # only a pandas table has an index worth keeping
            sample = sample.reset_index(drop=True)
        if checked.output:
            SAMPLE.write(sample, checked.output, checked.format, spark=table.spark)
        return sample


@shows_settings(without=_OF_THE_DRAW)
def estimate_from_sample(
    frame: pd.DataFrame, *, weight: str | None = None, stratum: str | None = None, **settings: Any
) -> Result:
    """The estimator alone, on every row of a weighted sample.

    `weight` and `stratum` name columns. With `stratum`, each stratum's weights must add up to its number
    of rows in the table, as those of `draw_sample` do. Without it, the weights' scale does not matter.

        estimate_from_sample(sample, weight="weight", stratum="stratum", exposure="discount", outcome="spend")
    """
    problems = [
        f"`{name}` is about the draw, and this sample is already drawn."
        for name in _OF_THE_DRAW
        if settings.get(name) is not None and not (isinstance(settings[name], int) and not settings[name])
    ]
    if settings.get("unit"):
        problems.append("A panel is sampled by its units. Give it to `estimate`, with a `survey_weight`.")
    if not isinstance(frame, pd.DataFrame):
        problems.append(f"The sample must be a pandas DataFrame, not a {type(frame).__name__}.")
    refuse(SettingsError, problems)
    checked = read_settings(settings)
    check_report(checked.report)
    _check_outputs(checked, None)
    with opened(request_for(frame, checked)) as table:
        return _deliver(checked, run_on_sample(table.source, weight, stratum, checked), table)


def read_results(target: str | os.PathLike[str]) -> pd.DataFrame:
    """A results table, from a path, a URI or `table:NAME`, oldest run first.

    latest = read_results("results").iloc[-1]
    """
    return results.read_results(target)


def _check_outputs(settings: Settings, spark: Any) -> None:
    kinds = RESULTS, EFFECTS, SCORES, MODEL, REPORT
    outputs = [(each, getattr(settings, each.setting)) for each in kinds]
    check_outputs(outputs, input=settings.input, format=settings.format, spark=spark)


def _earlier(settings: Settings, spark: Any) -> Earlier | None:
    if settings.design != "reuse" or not settings.output:
        return None
    try:
        return earlier_design(
            results.read_results(settings.output, spark=spark), settings.record(), settings.run_id
        )
    except results.NoResults:
        return None


def _deliver(settings: Settings, run: Run, table: OpenTable) -> Result:
    confounding = sensitivities(run, settings.benchmark)
    gains = heterogeneity_of(run, settings.cost) if settings.learns_effects else []
    models = [EffectModel(with_derivations(each.model, settings.derive)) for each in gains]
    context = Context(settings.record(), settings.run_id, table.details, table.notes, table.warnings)

    @cache  # the rows come last, since they record how long the effects took to write
    def rows() -> pa.Table:
        made = results_table(run, context, confounding, gains)
        for warning in dict.fromkeys(each for row in made["warnings"].to_pylist() for each in row):
            log.warning("Warning: %s", warning)
        return made

    try:
        if settings.effects_output:
            _write_effects(settings, run, table, gains[0].model)
        if settings.scores_output:
            SCORES.write(scores_of(run), settings.scores_output, settings.format, spark=table.spark)
        if settings.model_output:
            models[0].save(settings.model_output)
        _store(rows(), settings, table.spark)
    except SurvtmleError as error:
        error.result = Result(rows(), models)
        raise
    return Result(rows(), models)


def _write_effects(settings: Settings, run: Run, table: OpenTable, model: SavedModel) -> None:
    target = settings.effects_output
    assert run.table is not None and target
    complete = run.table.rows + run.dropped.zero_weight
    formula = RowEffects(model, with_best=settings.cost is not None or len(model.arms) > 1)
    with run.progress.stage("write", f"Writing each row's effect to {redact(target)}", reads_table=True):
        found = effect_rows(table.source, run.plan, formula)
        EFFECTS.write(found, target, settings.format, spark=table.spark, expected_rows=complete)


def _store(rows: pa.Table, settings: Settings, spark: Any) -> None:
    if settings.output:
        log.info("Writing to %s", redact(settings.output))
        results.write_results(rows, settings.output, settings.format, spark=spark)
    if settings.report:
        # With the earlier runs beside it, the report can show the estimate over time.
        shown = (
            results.read_results(settings.output, spark=spark) if settings.output else results.to_frame(rows)
        )
        write_report(shown, settings.report, run_id=rows["run_id"][0].as_py())
