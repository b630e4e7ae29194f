"""pandas columns as numbers, labels and words, read as `stages.columns` reads Spark's."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survtmle_spark.core.arrays import Array
from survtmle_spark.table.labels import categorical, label_of, word_of
from survtmle_spark.table.plan import Measure

_KINDS = {
    "integer": "integer",
    "floating": "float",
    "mixed-integer-float": "float",
    "decimal": "float",
    "empty": "float",
    "boolean": "boolean",
    "date": "date",
    "datetime": "timestamp",
    "datetime64": "timestamp",
    "string": "text",
    "bytes": "binary",
}


def kind_of(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = kind_of(pd.Series(column.cat.categories))
        return kind if kind in _KINDS.values() else "text"
    found = pd.api.types.infer_dtype(column, skipna=True)
    if found in _KINDS:
        return _KINDS[found]
    types = sorted({type(value).__name__ for value in column.dropna().head(100_000)})
    return _KINDS.get(pd.api.types.infer_dtype(column.dropna().to_numpy(object))) or " and ".join(types)


def as_number(column: pd.Series, kind: str) -> Array:
    """NaN where the value is missing or infinite. Dates are days, and timestamps seconds, since 1970."""
    if isinstance(column.dtype, pd.CategoricalDtype) or kind == "date":
        column = column.astype(object)
    if kind in ("date", "timestamp"):
        elapsed = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
        column = elapsed / pd.Timedelta(1, "D" if kind == "date" else "s")
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
    values = column.to_numpy(float) if plain else column.to_numpy(object, na_value=np.nan).astype(float)
    return np.where(np.isfinite(values), values, np.nan)


def as_label(column: pd.Series, kind: str) -> pd.Categorical:
    codes, found = pd.factorize(as_number(column, kind) if kind in ("float", "timestamp") else column)
    return categorical(codes, (label_of(value, kind) for value in found))


def as_word(column: pd.Series, measure: Measure) -> pd.Categorical:
    codes, found = pd.factorize(column)
    return categorical(
        codes, (None if word in measure.missing_words else word for word in map(word_of, found))
    )


def as_identity(column: pd.Series, kind: str) -> Array:
    if kind in ("text", "binary"):
        return column.to_numpy(object)
    if kind == "integer":
        return column.to_numpy().astype(np.int64)
    if pd.api.types.infer_dtype(column) == "decimal":  # may have more digits than a float holds
        return column.astype(str).to_numpy(object)
    return as_number(column, kind)
