"""The estimator on a weighted sample that the user brings."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, nearest
from survtmle_spark.job.amounts import settled
from survtmle_spark.job.planning import make_plan
from survtmle_spark.job.progress import Progress
from survtmle_spark.job.questions import questions_for
from survtmle_spark.job.run import Run, all_estimates
from survtmle_spark.nuisance.fitting import fit_nuisances
from survtmle_spark.nuisance.folds import split_counts
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.drawing import sample_of
from survtmle_spark.settings import Settings
from survtmle_spark.table.eligibility import codings_of, eligible, likely_cells, with_weight
from survtmle_spark.table.source import Source
from survtmle_spark.tmle.method import METHODS


def run_on_sample(source: Source, weight: str | None, stratum: str | None, settings: Settings) -> Run:
    progress, plan = Progress(), replace(make_plan(settings, source, keep_all=True), in_octaves=())
    counted = source.count(plan)
    questions_for(settings, codings_of(plan, likely_cells(plan, counted, settings), settings))
    drawn = with_weight(plan, counted, source.draw(plan, counted, np.ones(len(counted.id)), tally=True))
    _, codings, dropped = eligible(plan, counted, drawn, settings)
    assert drawn.whole_rows is not None
    weights = np.ones(len(drawn.u)) if weight is None else _weights(drawn.whole_rows, weight)
    rows, drawn, weights = (
        drawn.whole_rows[weights > 0],
        drawn.take(np.flatnonzero(weights)),
        weights[weights > 0],
    )
    strata, notes = None, tuple[str, ...]()
    if stratum is not None:
        strata = pd.factorize(_column(rows, "stratum", stratum), sort=True)[0] + 1
        weights = _as_counts(rows, weights)
        if (np.bincount(strata, weights) < 0.5 * np.bincount(strata)).any():
            strata = None
            notes = (
                "The weights are too small to count the table's rows, so the variance ignores the strata.",
            )
    sample = sample_of(plan, drawn, weights, strata, np.arange(len(weights)), METHODS[settings.method])
    questions = settled(settings, plan, questions_for(settings, codings), drawn, weights, len(weights))
    with progress.stage("fit", f"Fitting on {len(weights):,} rows"):
        fits = fit_nuisances(settings, plan, questions, codings, split_counts(settings, sample))
        estimates = all_estimates(settings, fits, fits)
    return Run(settings, plan, fits, estimates, dropped, progress, notes=notes)


def _column(rows: pd.DataFrame, setting: str, name: str) -> pd.Series:
    if not isinstance(name, str) or name not in rows.columns:
        raise DataError(
            f"`{setting}` must name a column of the sample. {nearest(str(name)[:80], rows.columns)}"
        )
    return rows[name]


def _weights(rows: pd.DataFrame, name: str) -> Array:
    column = _column(rows, "weight", name)
    weights = _numbers(column)
    if (bad := ~(weights >= 0)).any() or not weights.any():
        found = f"{bad.sum():,} rows have one such as {column[bad].iloc[0]!r}" if bad.any() else "all are 0"
        raise DataError(f"`weight`: column {name!r} must hold finite numbers of at least 0, and {found}.")
    return weights


def _as_counts(rows: pd.DataFrame, weights: Array) -> Array:
    """Undo a rescaling of `draw_sample`'s weights: their products with its probabilities average 1."""
    if "inclusion_probability" not in rows.columns:
        return weights
    scale = pd.Series(_numbers(rows["inclusion_probability"]) * weights).mean()
    return weights / scale if scale > 0 and abs(np.log(scale)) > 0.2 else weights


def _numbers(column: pd.Series) -> Array:
    """NaN for whatever is not a finite number."""
    values = column.astype(object).dropna()
    if pd.api.types.infer_dtype(values) not in ("integer", "floating", "mixed-integer-float", "decimal"):
        return np.full(len(column), np.nan)
    numbers = column.to_numpy(object, na_value=np.nan).astype(float)
    return np.where(np.isfinite(numbers), numbers, np.nan)
