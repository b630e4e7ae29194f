"""A weighted sample that the user brings, in place of one that the job draws."""

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, nearest
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.drawing import Sample, sample_of
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Drawn

_NOT_COUNTS = "The weights are too small to count the table's rows, so the variance ignores the strata."


def given_sample(
    plan: Plan, drawn: Drawn, weight: str | None, stratum: str | None, paper: bool
) -> tuple[Sample, tuple[str, ...]]:
    """The rows whose weight is above 0, and any notes for the user. `weight` and `stratum` name columns."""
    assert drawn.whole_rows is not None
    weights = np.ones(len(drawn.u)) if weight is None else _weights(drawn.whole_rows, weight)
    kept = np.flatnonzero(weights)
    rows, drawn, weights = drawn.whole_rows.iloc[kept], drawn.take(kept), weights[kept]
    strata, notes = None, tuple[str, ...]()
    if stratum is not None:
        strata = pd.factorize(_column(rows, "stratum", stratum), sort=True)[0] + 1
        weights = _as_counts(rows, weights)
        if (np.bincount(strata, weights) < 0.5 * np.bincount(strata)).any():
            strata, notes = None, (_NOT_COUNTS,)
    return sample_of(plan, drawn, weights, strata, np.arange(len(weights)), paper), notes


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
