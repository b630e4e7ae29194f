"""Opening polars and Arrow tables. Neither is converted to pandas, and polars is never imported here."""

from typing import Any

import pyarrow as pa

from survtmle_spark.engines.embedded.columns import value_type
from survtmle_spark.engines.embedded.reading.columnar import ParquetScan
from survtmle_spark.engines.embedded.reading.fields import Converted
from survtmle_spark.engines.embedded.reading.found import Found, Wanted
from survtmle_spark.engines.embedded.reading.stacking import Fragment, recast, stacked, supported
from survtmle_spark.engines.embedded.scan import BATCH_ROWS, TableScan
from survtmle_spark.errors import DataError


def is_arrow_or_polars(data: Any) -> bool:
    return _is_polars(data) or isinstance(data, pa.Table | pa.RecordBatch | pa.RecordBatchReader)


def open_in_memory(data: Any, wanted: Wanted) -> Found:
    if not _is_polars(data):
        table = data.read_all() if isinstance(data, pa.RecordBatchReader) else data
        table = pa.Table.from_batches([table]) if isinstance(table, pa.RecordBatch) else table
        return Found(TableScan(_supported(table)), {"format": "arrow"})
    try:
        schema = _supported(data.clear().lazy().collect().to_arrow()).schema
        kept = data.drop([name for name in schema.names[1:] if not wanted.keeps(name)])
        if not hasattr(kept, "sink_parquet"):
            return Found(Converted(schema, TableScan(_supported(kept.to_arrow())), {}), {"format": "polars"})
        # A lazy query is run once and saved, since a second run might give other rows, or another order.
        path = wanted.scratch_path()
        kept.sink_parquet(path, compression="lz4", statistics=False, row_group_size=BATCH_ROWS)
    except Exception as error:
        if not type(error).__module__.startswith("polars"):
            raise
        raise DataError(f"polars could not give the table: {str(error).strip().splitlines()[0]}") from None
    return Found(
        Converted(schema, stacked([Fragment("the table", ParquetScan(path))]), {}), {"format": "polars"}
    )


def _is_polars(data: Any) -> bool:
    return any(
        each.__module__.startswith("polars.") and each.__name__.endswith("Frame")
        for each in type(data).__mro__
    )


def _supported(table: pa.Table) -> pa.Table:
    columns = [recast(column, value_type(supported(column.type))) for column in table.columns]
    return pa.Table.from_arrays(columns, table.column_names)
