"""A table in memory or on this machine's disk as a source, with `derive` and `where` applied."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from survtmle_spark.engines.embedded.columns import decoded
from survtmle_spark.engines.embedded.draw import Keeping
from survtmle_spark.engines.embedded.reading.found import Found, Wanted
from survtmle_spark.engines.embedded.reading.in_memory import open_in_memory
from survtmle_spark.engines.embedded.reading.pandas_frames import PandasScan, normalised, to_arrow
from survtmle_spark.engines.embedded.reading.stacking import recast
from survtmle_spark.engines.embedded.scan import Piece, Scan, slices
from survtmle_spark.engines.embedded.source import EmbeddedSource
from survtmle_spark.engines.sql import CompiledSelection, compile_selection
from survtmle_spark.io.locations import Local
from survtmle_spark.io.usage import Usage
from survtmle_spark.table.plan import Selection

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


def open_embedded(
    data: Any, selection: Selection, format: str | None, wanted: Wanted
) -> tuple[EmbeddedSource, Found]:
    """Raises `NeedsSparkError` for an expression or a file that only Spark may be able to read."""
    if isinstance(data, pd.DataFrame):
        frame, compiled = _selected_frame(data, selection, wanted.usage)
        source = pandas_source(frame)
        return source, Found(source.scan, {"format": "pandas"}, compiled.notes, compiled.warnings)
    if isinstance(data, Local):
        from survtmle_spark.engines.embedded.reading.local_files import open_path

        found, keeping = open_path(data, format, wanted), Keeping()
    else:
        found, keeping = open_in_memory(data, wanted), Keeping(math.inf)
    compiled = compile_selection(found.scan.schema, selection, found.scan.pieces)
    scan = _Selected(found.scan, compiled) if selection.derive or selection.where else found.scan
    found = replace(found, notes=found.notes + compiled.notes, warnings=found.warnings + compiled.warnings)
    return EmbeddedSource(scan, keeping), found


def as_arrow(data: Any, wanted: Wanted) -> tuple[pa.Table, pa.Schema]:
    """The wanted columns of a table in memory, to hand to Spark, and the schema that marks its categories."""
    is_pandas = isinstance(data, pd.DataFrame)
    scan = PandasScan(normalised(data), nan_as_null=True) if is_pandas else open_in_memory(data, wanted).scan
    names = list(filter(wanted.keeps, scan.schema.names)) or scan.schema.names[:1]
    table = pa.concat_tables(decoded(piece()) for piece in scan.pieces(names))
    columns = [
        recast(each, pa.duration("us")) if pa.types.is_duration(each.type) else each for each in table.columns
    ]
    return pa.Table.from_arrays(columns, table.column_names), scan.schema


@dataclass(frozen=True)
class _Selected:
    """A scan with `derive` and `where` applied to each piece."""

    scan: Scan
    selection: CompiledSelection

    @property
    def schema(self) -> pa.Schema:
        return self.selection.schema

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        return (partial(self._read, each, names) for each in self.scan.pieces(self.selection.reads(names)))

    def _read(self, piece: Piece, names: Sequence[str]) -> pa.Table:
        return self.selection.apply(piece(), names)


def _selected_frame(
    frame: pd.DataFrame, selection: Selection, usage: Usage
) -> tuple[pd.DataFrame, CompiledSelection]:
    """Apply `derive` and `where` to the DataFrame itself, so that the rows keep their index and types."""
    frame = normalised(frame)
    if not selection.derive and not selection.where:
        return frame, compile_selection(pa.schema([]), selection)
    unused = pa.nulls(len(frame))
    columns = [to_arrow(column) if usage.in_sql(name) else unused for name, column in frame.items()]
    table = pa.table(columns, list(frame.columns))
    floats = [each.name for each in table.schema if pa.types.is_floating(each.type)]
    compiled = compile_selection(table.schema, selection, lambda names: slices(table), nan_as_null=floats)
    derived, kept = compiled.evaluate(table, compiled.derived)
    if replaced := list(set(frame.columns) - set(compiled.schema.names)):
        frame = frame.drop(columns=replaced)
    for name in compiled.derived:
        frame[name] = derived[name].to_pandas(types_mapper=_NULLABLE.get).array
    return frame if kept is None else frame[kept.to_numpy()], compiled
