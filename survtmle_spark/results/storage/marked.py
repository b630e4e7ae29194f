"""Tables that are written whole, such as a sample. Each may replace only an earlier table of its kind.

The kind is marked by a key in the last column's metadata, which Parquet, Delta and the catalog all keep.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from survtmle_spark.errors import DataError
from survtmle_spark.io import delta
from survtmle_spark.io.files import walk
from survtmle_spark.io.locations import Local
from survtmle_spark.results.storage import replacing
from survtmle_spark.results.storage.outputs import FORMATS, Output, StoredKind, Target

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

Rows: TypeAlias = "DataFrame | Iterable[pa.Table | pa.RecordBatch]"
_SPARKS_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"


@dataclass(frozen=True)
class MarkedTables(StoredKind):
    mark: str
    file_name: str  # used when the table is one Parquet file and the location is a folder

    def write(self, rows: Rows, target: Target, format: str | None, spark: SparkSession | None) -> None:
        with self.errors("writing", target):
            output, chosen = self.writable(target, format, spark)
            if hasattr(rows, "sparkSession"):
                rows = replacing.with_last_metadata(rows, {self.mark: "yes"})
            else:
                rows = self._marked_batches(rows)
            replacing.replace(rows, output, chosen, self.file_name)

    def refuse_others(self, output: Output) -> None:
        if output.holds is not None and not self._is_marked(output):
            raise DataError(
                f"{output.location} holds something other than an earlier {self.noun}. It was left as it "
                f"is. Choose a new or empty location for `{self.setting}`."
            )

    def _is_marked(self, output: Output) -> bool:
        location = output.location
        if output.holds not in FORMATS:
            return False
        if isinstance(location, Local) and output.holds == "parquet":
            return all(self.mark in _last_metadata(path) for path in walk(location.path))
        if output.holds == "delta" and (local := output.for_deltalake()):
            return self.mark in list(delta.local_fields(local).values())[-1]
        # Spark shows the schema of only one file, so the names must show that all came from one write.
        if len({replacing.write_of(file) for file in output.files}) > 1:
            return False
        is_parquet = all(file.name.endswith(".parquet") for file in output.files)
        return is_parquet and self.mark in output.frame().schema.fields[-1].metadata

    def _marked_batches(self, batches: Any) -> Iterator[pa.Table]:
        schema = None
        for batch in batches:
            table = batch if isinstance(batch, pa.Table) else pa.Table.from_batches([batch])
            if schema is None:
                fields = [pa.field(field.name, _storable(field.type)) for field in table.schema]
                schema = pa.schema([*fields[:-1], fields[-1].with_metadata({self.mark: "yes"})])
            yield table.cast(schema, safe=False)  # unsafe only in dropping nanoseconds


def _last_metadata(path: Path) -> set[str]:
    """The keys of the last column's metadata, which Arrow and Spark store in different ways."""
    try:
        with path.open("rb") as stream:
            schema = pq.read_schema(stream)
    except (pa.ArrowInvalid, OSError):
        return set()
    if by_spark := (schema.metadata or {}).get(_SPARKS_SCHEMA):
        return set(json.loads(by_spark)["fields"][-1]["metadata"])
    return {key.decode() for key in schema[-1].metadata or {}}


def _storable(kind: pa.DataType) -> pa.DataType:
    """The nearest type that Spark and Delta have."""
    if pa.types.is_dictionary(kind):
        return _storable(kind.value_type)
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", tz="UTC" if kind.tz else None)
    if pa.types.is_null(kind) or str(kind) in ("large_string", "string_view"):
        return pa.string()
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20) if kind.bit_width == 64 else pa.int64()
    return kind
