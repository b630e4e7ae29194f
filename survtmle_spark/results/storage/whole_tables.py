"""Tables that are written whole, such as a sample. Each may replace only an earlier table of its kind.

The kind is marked by a key in the last column's metadata, which Parquet, Delta and the catalog all keep.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import pandas as pd
import pyarrow as pa

from survtmle_spark.errors import DataError
from survtmle_spark.io.files import walk
from survtmle_spark.io.locations import Local, Location, parse
from survtmle_spark.io.spark import DataFrame, SparkSession
from survtmle_spark.io.swapping import can_be_swapped
from survtmle_spark.results.storage import replacing
from survtmle_spark.results.storage.checks import StoredTable
from survtmle_spark.results.storage.outputs import FORMATS, SPARKS_FILE, Output, Target
from survtmle_spark.results.storage.recognising import MARK_PREFIX, is_one_spark_write, marks_of

Rows: TypeAlias = DataFrame | pd.DataFrame | Iterable[pa.Table | pa.RecordBatch]


@dataclass(frozen=True)
class WholeTable(StoredTable):
    name: str  # gives the mark, and the name of the file where one file is written into a folder
    by_executors: bool = False  # whether the rows may come as a Spark DataFrame, which is written as a folder

    @property
    def _mark(self) -> str:
        return MARK_PREFIX + self.name

    @property
    def _file_name(self) -> str:
        return f"{self.name}.parquet"

    def write(
        self,
        rows: Rows,
        target: Target,
        format: str | None = None,
        *,
        spark: SparkSession | None = None,
        expected_rows: int | None = None,
    ) -> None:
        """Replace the table at `target`, unless the number of rows differs from `expected_rows`.

        The executors write a Spark DataFrame. Of Arrow batches there must be at least one, and few are held
        at a time. Rows from the driver need `spark` only for a URI or a catalog table.
        """
        if isinstance(rows, pd.DataFrame):
            rows = [pa.Table.from_pandas(rows, preserve_index=False)]
        if hasattr(rows, "sparkSession"):
            spark, rows = rows.sparkSession, replacing.with_last_metadata(rows, {self._mark: "yes"})
        else:
            rows = self._marked_batches(rows)

        def approve(count: Callable[[], int]) -> None:
            if expected_rows is not None and (found := count()) != expected_rows:
                raise DataError(
                    f"The table changed during the run: it had {expected_rows:,} eligible rows, and now has "
                    f"{found:,}. {output.location} was left as it was. Run again while nothing writes to "
                    "the table, or on a copy."
                )
            self.writable(target, chosen, spark)  # files may have appeared there during a long pass

        with self.errors("writing", target):
            output, chosen = self.writable(target, format, spark)
            replacing.replace(rows, output, chosen, self._file_name, approve)

    def check(self, target: Target, format: str | None = None, *, spark: SparkSession | None = None) -> str:
        chosen, location = super().check(target, format, spark=spark), parse(target)
        if chosen == "parquet" and self._is_folder(location, spark) and not can_be_swapped(location):
            raise DataError(
                f"{location} cannot be swapped for a new table. Name a folder in it as `{self.setting}`."
            )
        return chosen

    def typical_file(self, location: Location, format: str | None, spark: SparkSession | None) -> str:
        if format == "delta" or self._is_folder(location, spark):
            return SPARKS_FILE
        path = cast(Local, location).path
        return next((file.name for file in walk(path)), self._file_name) if path.is_dir() else ""

    def refuse_others(self, output: Output) -> None:
        if output.holds is not None and not self._holds_one_of_ours(output):
            raise DataError(
                f"{output.location} holds something other than an earlier {self.noun}, or more than one. It "
                f"was left as it is. Choose a new or empty location for `{self.setting}`."
            )

    def _is_folder(self, location: Location, spark: SparkSession | None) -> bool:
        """Whether Spark will write the Parquet files, as a folder that replaces the old one."""
        return not isinstance(location, Local) or (self.by_executors and spark is not None)

    def _holds_one_of_ours(self, output: Output) -> bool:
        if output.holds not in FORMATS:
            return False
        if not output.files:  # a Delta log or the catalog says which files belong to the table
            return self._mark in list(output.columns().values())[-1]
        names, depths = [file.name for file in output.files], set(map(output.depth_of, output.files))
        in_folder = depths == {1} and (names == [self._file_name] or is_one_spark_write(names))
        return (depths == {0} or in_folder) and self._mark in marks_of(output.files[0].location, output.spark)

    def _marked_batches(self, batches: Any) -> Iterator[pa.Table]:
        schema = None
        for batch in batches:
            table = batch if isinstance(batch, pa.Table) else pa.Table.from_batches([batch])
            if schema is None:
                _refuse_unstorable(table.schema)
                fields = [pa.field(field.name, _storable(field.type)) for field in table.schema]
                schema = pa.schema([*fields[:-1], fields[-1].with_metadata({self._mark: "yes"})])
            yield table.cast(schema, safe=False)  # unsafe only in dropping nanoseconds


SAMPLE = WholeTable(noun="sample", setting="output", name="sample")
SCORES = WholeTable(noun="table of scores", setting="scores_output", name="scores")
EFFECTS = WholeTable(noun="table of effects", setting="effects_output", name="effects", by_executors=True)


def _refuse_unstorable(schema: pa.Schema) -> None:
    for field in schema:
        if re.search("_union<|month_day_nano_interval", str(field.type)):
            raise DataError(f"Parquet has no type for column {field.name!r} ({field.type}). Cast or drop it.")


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
