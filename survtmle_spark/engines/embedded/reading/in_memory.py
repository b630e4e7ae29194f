"""Opening polars and Arrow tables. Neither is converted to pandas."""

from typing import Any

import pyarrow as pa

from survtmle_spark.engines.embedded.reading.columnar import ParquetScan
from survtmle_spark.engines.embedded.reading.fields import Converted
from survtmle_spark.engines.embedded.reading.found import Found, Wanted
from survtmle_spark.engines.embedded.reading.stacking import Fragment, stacked, with_supported_type
from survtmle_spark.engines.embedded.scan import BATCH_ROWS, TableScan
from survtmle_spark.errors import DataError


def is_arrow_or_polars(data: Any) -> bool:
    return _is_polars(data) or isinstance(data, pa.Table | pa.RecordBatch | pa.RecordBatchReader)


def open_in_memory(data: Any, wanted: Wanted) -> Found:
    if _is_polars(data):
        return Found(_polars_scan(data, wanted), {"format": "polars"})
    table = data.read_all() if isinstance(data, pa.RecordBatchReader) else data
    table = pa.Table.from_batches([table]) if isinstance(table, pa.RecordBatch) else table
    return Found(TableScan(_supported(table)), {"format": "arrow"})


def _polars_scan(data: Any, wanted: Wanted) -> Converted:
    try:
        data = _exportable(data, wanted)
        schema = _supported(data.clear().lazy().collect().to_arrow()).schema
        kept = data.drop([name for name in schema.names[1:] if not wanted.keeps(name)])
        if not hasattr(kept, "sink_parquet"):
            return Converted(schema, TableScan(_supported(kept.to_arrow())), {})
        # A lazy query is run once and saved, since a second run might give other rows, or another order.
        path = wanted.scratch_path()
        kept.sink_parquet(path, compression="lz4", statistics=False, row_group_size=BATCH_ROWS)
    except Exception as error:
        if not type(error).__module__.startswith(("polars", "pyarrow")):
            raise
        raise DataError(f"polars could not give the table: {str(error).strip().splitlines()[0]}") from None
    return Converted(schema, stacked([Fragment("the table", ParquetScan(path))]), {})


def _exportable(frame: Any, wanted: Wanted) -> Any:
    """With the unused columns emptied, and the 128-bit integers that Arrow lacks as floats or as text."""
    import polars as pl

    def without_128_bits(kind: Any, to: Any) -> Any:
        if isinstance(kind, pl.Struct):
            return pl.Struct({each.name: without_128_bits(each.dtype, to) for each in kind.fields})
        if isinstance(kind, pl.List | pl.Array):
            return pl.List(without_128_bits(kind.inner, to))
        return to if str(kind) in ("Int128", "UInt128") else kind

    usage, changed = wanted.usage, []
    for name, kind in frame.clear().lazy().collect().schema.items():
        if not wanted.keeps(name):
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
