"""A table in memory or on this machine's disk as a source, with `derive` and `where` applied."""

import math
from typing import Any

import pandas as pd
import pyarrow as pa

from survtmle_spark.engines.arrow import decoded
from survtmle_spark.engines.embedded.draw import Keeping
from survtmle_spark.engines.embedded.reading.in_memory import PandasScan, normalised, open_in_memory, to_arrow
from survtmle_spark.engines.embedded.reading.stacking import recast
from survtmle_spark.engines.embedded.scan import MappedScan, Scan, slices
from survtmle_spark.engines.embedded.source import EmbeddedSource
from survtmle_spark.engines.request import Found, Request
from survtmle_spark.io.locations import Local
from survtmle_spark.table.plan import Selection
from survtmle_spark.table.source import Source

_NULLABLE = {
    pa.int8(): pd.Int8Dtype(),
    pa.int16(): pd.Int16Dtype(),
    pa.int32(): pd.Int32Dtype(),
    pa.int64(): pd.Int64Dtype(),
    pa.bool_(): pd.BooleanDtype(),
}


def pandas_source(frame: pd.DataFrame) -> EmbeddedSource:
    """The column names must be text. A sample from this source keeps the frame's index and types."""
    return EmbeddedSource(PandasScan(frame), Keeping(math.inf, frame.take))


def open_embedded(data: Any, request: Request) -> Found[Source]:
    """Raises `NeedsSparkError` for an expression or a file that only Spark may be able to read."""
    has_sql = request.selection.derive or request.selection.where
    if isinstance(data, pd.DataFrame):
        frame = _selected_frame(normalised(data), request) if has_sql else Found(normalised(data))
        return Found(pandas_source(frame.table), {"format": "pandas"}, frame.notes, frame.warnings)
    if isinstance(data, Local):
        from survtmle_spark.engines.embedded.reading.local_files import open_path

        found, keeping = open_path(data, request), Keeping()
    else:
        found, keeping = open_in_memory(data, request), Keeping(math.inf)
    found = _selected_scan(found, request.selection) if has_sql else found
    return Found(EmbeddedSource(found.table, keeping), found.details, found.notes, found.warnings)


def as_arrow(data: Any, request: Request) -> tuple[pa.Table, pa.Schema]:
    """The wanted columns of a table in memory, to hand to Spark, and the schema that marks its categories."""
    if isinstance(data, pd.DataFrame):
        scan: Scan = PandasScan(normalised(data), nan_as_null=True)
    else:
        scan = open_in_memory(data, request).table
    names = list(filter(request.keeps, scan.schema.names)) or scan.schema.names[:1]
    table = pa.concat_tables(decoded(piece()) for piece in scan.pieces(names))
    columns = [
        recast(each, pa.duration("us")) if pa.types.is_duration(each.type) else each for each in table.columns
    ]
    return pa.Table.from_arrays(columns, table.column_names), scan.schema


def _selected_scan(found: Found[Scan], selection: Selection) -> Found[Scan]:
    from survtmle_spark.engines.sql.selection import compile_selection  # DuckDB and sqlglot are slow to load

    compiled = compile_selection(found.table.schema, selection, found.table.pieces)
    scan = MappedScan(compiled.schema, found.table, compiled.apply, compiled.reads)
    return Found(scan, found.details, found.notes + compiled.notes, found.warnings + compiled.warnings)


def _selected_frame(frame: pd.DataFrame, request: Request) -> Found[pd.DataFrame]:
    """Apply `derive` and `where` to the DataFrame itself, so that the rows keep their index and types."""
    from survtmle_spark.engines.sql.selection import compile_selection

    unused = pa.nulls(len(frame))
    columns = [to_arrow(column) if request.usage.in_sql(name) else unused for name, column in frame.items()]
    table = pa.table(columns, list(frame.columns))
    floats = [each.name for each in table.schema if pa.types.is_floating(each.type)]
    compiled = compile_selection(table.schema, request.selection, lambda _: slices(table), nan_as_null=floats)
    derived, kept = compiled.evaluate(table, compiled.derived)
    if replaced := list(set(frame.columns) - set(compiled.schema.names)):
        frame = frame.drop(columns=replaced)
    for name in compiled.derived:
        frame[name] = derived[name].to_pandas(types_mapper=_NULLABLE.get).array
    return Found(frame if kept is None else frame[kept.to_numpy()], {}, compiled.notes, compiled.warnings)
