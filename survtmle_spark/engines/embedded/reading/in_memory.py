"""pandas, polars and Arrow tables as scans. The last two are never converted to pandas."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survtmle_spark.engines.arrow import OWN_KIND, kind_of
from survtmle_spark.engines.embedded.reading.columnar import ParquetScan
from survtmle_spark.engines.embedded.reading.stacking import Fragment, stacked, supported, with_supported_type
from survtmle_spark.engines.embedded.scan import BATCH_ROWS, MappedScan, Piece, Scan, TableScan, slices
from survtmle_spark.engines.request import Found, Request
from survtmle_spark.errors import DataError

# By pandas' name for what a column holds.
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
    "timedelta": "duration",
    "timedelta64": "duration",
    "string": "text",
    "bytes": "binary",
}


def is_arrow_or_polars(data: Any) -> bool:
    return _is_polars(data) or isinstance(data, pa.Table | pa.RecordBatch | pa.RecordBatchReader)


def open_in_memory(data: Any, request: Request) -> Found[Scan]:
    if _is_polars(data):
        return Found(_polars_scan(data, request), {"format": "polars"})
    table = data.read_all() if isinstance(data, pa.RecordBatchReader) else data
    table = pa.Table.from_batches([table]) if isinstance(table, pa.RecordBatch) else table
    return Found(TableScan(_supported(table)), {"format": "arrow"})


def _polars_scan(data: Any, request: Request) -> Scan:
    try:
        data = _exportable(data, request)
        schema = _supported(data.clear().lazy().collect().to_arrow()).schema
        kept = data.drop([name for name in schema.names[1:] if not request.keeps(name)])
        if not hasattr(kept, "sink_parquet"):
            return MappedScan(schema, TableScan(_supported(kept.to_arrow())), pa.Table.select)
        # A lazy query is run once and saved, since a second run might give other rows, or another order.
        path = request.scratch_path()
        kept.sink_parquet(path, compression="lz4", statistics=False, row_group_size=BATCH_ROWS)
    except Exception as error:
        if not type(error).__module__.startswith(("polars", "pyarrow")):
            raise
        raise DataError(f"polars could not give the table: {str(error).strip().splitlines()[0]}") from None
    return MappedScan(schema, stacked([Fragment("the table", ParquetScan(path))]), pa.Table.select)


def _exportable(frame: Any, request: Request) -> Any:
    """With the unused columns emptied, and the 128-bit integers that Arrow lacks as floats or as text."""
    import polars as pl

    def without_128_bits(kind: Any, to: Any) -> Any:
        if isinstance(kind, pl.Struct):
            return pl.Struct({each.name: without_128_bits(each.dtype, to) for each in kind.fields})
        if isinstance(kind, pl.List | pl.Array):
            return pl.List(without_128_bits(kind.inner, to))
        return to if str(kind) in ("Int128", "UInt128") else kind

    usage, changed = request.usage, []
    for name, kind in frame.clear().lazy().collect().schema.items():
        if not request.keeps(name):
            changed.append(pl.lit(None).alias(name))
        elif "Int128" in str(kind):
            is_number = usage.uses(name) and not usage.is_label(name)
            changed.append(pl.col(name).cast(without_128_bits(kind, pl.Float64 if is_number else pl.String)))
    return frame.with_columns(changed)


def _is_polars(data: Any) -> bool:
    classes = type(data).__mro__
    return any(each.__module__.startswith("polars.") and each.__name__.endswith("Frame") for each in classes)


def _supported(table: pa.Table) -> pa.Table:
    return pa.Table.from_arrays(list(map(with_supported_type, table.columns)), table.column_names)


class PandasScan:
    """A column is converted when it is first read, most of them with no copy.

    So the schema gives only each column's kind, since finding its Arrow type would mean converting it.
    """

    def __init__(self, frame: pd.DataFrame, nan_as_null: bool = False) -> None:
        self._columns, self._nan_as_null = dict(frame.items()), nan_as_null
        self._converted: dict[str, pa.Array] = {}
        self.schema = pa.schema(_field(name, column) for name, column in frame.items())

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        for name in set(names) - self._converted.keys():
            self._converted[name] = to_arrow(self._columns[name], self._nan_as_null)
        return slices(pa.table({name: self._converted[name] for name in names}))


def _field(name: str, column: pd.Series) -> pa.Field:
    is_category = column.dtype == "category"
    unknown = pa.dictionary(pa.int32(), pa.null(), column.cat.ordered) if is_category else pa.null()
    return pa.field(name, unknown, metadata={OWN_KIND: _kind_of_series(column)})


def normalised(frame: pd.DataFrame) -> pd.DataFrame:
    """A shallow copy with text for names, and without the Arrow types from which pandas cannot take rows."""
    frame = frame.copy(deep=False)
    frame.columns = [str(name) for name in frame.columns]
    for at, kind in enumerate(frame.dtypes):
        if isinstance(kind, pd.ArrowDtype) and re.search("_view|run_end", str(kind)):
            values = with_supported_type(frame.iloc[:, at].array.__arrow_array__())
            frame.isetitem(at, pd.arrays.ArrowExtensionArray(values))
    return frame


def _kind_of_series(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.ArrowDtype):
        return kind_of(pa.field("", column.dtype.pyarrow_dtype))
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = _kind_of_series(pd.Series(column.cat.categories))
        return kind if kind in _KINDS.values() else "text"
    found = pd.api.types.infer_dtype(column, skipna=True)
    if found in _KINDS:
        return _KINDS[found]
    types = sorted({type(value).__name__ for value in column.dropna().head(100_000)})
    return _KINDS.get(pd.api.types.infer_dtype(column.dropna().to_numpy(object))) or " and ".join(types)


def to_arrow(column: pd.Series, nan_as_null: bool = True) -> pa.Array | pa.ChunkedArray:
    """The column in Arrow. If it holds values of several types, they become text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels, codes = pd.Series(column.cat.categories), column.cat.codes.to_numpy()
        is_typed = _kind_of_series(levels) in _KINDS.values()
        values = to_arrow(levels if is_typed else levels.map(str).astype(object))
        values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
        indices = pa.array(codes, mask=codes < 0)
        return pa.DictionaryArray.from_arrays(indices, values, ordered=column.cat.ordered)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        native = column.dtype.newbyteorder("=")
        if native.kind == "f":
            native = np.dtype(np.float32 if native.itemsize <= 4 else np.float64)
        return pa.array(column.to_numpy(native), from_pandas=nan_as_null)
    try:
        found = pa.array(column, from_pandas=True)
        if nan_as_null and pa.types.is_floating(found.type):  # in these types 0 / 0 is NaN, apart from NA
            return pc.if_else(pc.is_nan(found), None, found)
        return found if supported(found.type) == found.type else found.cast(supported(found.type))
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        values, kind = column.to_numpy(object, na_value=None), _kind_of_series(column)
        convert = {"integer": lambda each: Decimal(int(each)), "float": float}.get(kind, _as_text)
        return pa.array([None if each is None else convert(each) for each in values], from_pandas=True)


def _as_text(value: object) -> str:
    return str(value).encode(errors="backslashreplace").decode()
