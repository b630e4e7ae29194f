"""Replacing a whole table. The new one is written aside first, so a killed writer leaves the old one."""

from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from survtmle_spark.errors import DataError
from survtmle_spark.io import delta, swapping
from survtmle_spark.io.files import locked, rename_over, replacing, walk
from survtmle_spark.io.locations import CatalogTable, Local, Remote, quoted
from survtmle_spark.io.scratch import removed_afterwards
from survtmle_spark.io.spark import DataFrame, SparkSession
from survtmle_spark.io.spark.transfer import distribute, save
from survtmle_spark.results.storage import delta_writes
from survtmle_spark.results.storage.outputs import Output

_CHUNK_ROWS = 2**20  # held at a time: a row group of a file, or one message to Spark
# Called once the new rows are known and before the old ones are touched, with a function that counts them.
Approval = Callable[[Callable[[], int]], None]


def replace(
    rows: DataFrame | Iterator[pa.Table], output: Output, format: str, file_name: str, approve: Approval
) -> None:
    location = output.location
    if isinstance(rows, Iterator):
        rows = _chunks(rows)
    if isinstance(location, Local) and (format == "parquet" or output.for_deltalake()):
        _replace_on_disk(rows, location, format, file_name, approve)
    elif isinstance(rows, Iterator):
        _send_to_spark(rows, output, format, approve)
    else:
        _replace_through_spark(rows, output, format, approve)


def with_last_metadata(frame: Any, metadata: dict[str, str]) -> DataFrame:
    *others, last = frame.columns
    return frame.select(*map(quoted, others), frame[quoted(last)].alias(last, metadata=metadata))


def _chunks(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    held: list[pa.Table] = []
    for table in tables:
        if sum(map(len, held)) >= _CHUNK_ROWS:
            yield pa.concat_tables(held)
            held = []
        held.append(table)
    yield pa.concat_tables(held)


def _replace_on_disk(
    rows: DataFrame | Iterator[pa.Table], target: Local, format: str, file_name: str, approve: Approval
) -> None:
    # An existing folder may be a mount point, or have a read-only parent, so we write inside it. But one
    # that is to be swapped, for Spark's folder or for a new Delta table, must be left as it is.
    if format == "delta":
        inside = delta.is_table(target, None) or not swapping.can_be_swapped(target)
    else:
        inside = target.path.is_dir() and isinstance(rows, Iterator)
    aside = swapping.beside(Local(target.path / "rows") if inside else target, "new")
    with removed_afterwards(aside.path):
        if isinstance(rows, Iterator):
            schema = _write_chunks(rows, aside.path / file_name)
        else:
            schema = _write_by_executors(rows, aside)
        counts = {path: _rows_in(path) for path in walk(aside.path)}
        approve(lambda: sum(counts.values()))
        if format == "delta":
            delta_writes.overwrite_with_files(counts, schema, target)
        else:
            with locked(target.path):
                _move_in(aside, target, file_name if isinstance(rows, Iterator) else None)


def _rows_in(path: Path) -> int:
    with path.open("rb") as stream:
        return int(pq.read_metadata(stream).num_rows)


def _write_chunks(chunks: Iterator[pa.Table], path: Path) -> pa.Schema:
    first = next(chunks)
    # Parquet would otherwise try a dictionary on each id and each double, and only then give it up.
    repetitive = [each.name for each in first.schema if each.type not in (pa.int64(), pa.float64())]
    with replacing(path) as file, pq.ParquetWriter(file, first.schema, use_dictionary=repetitive) as writer:
        for chunk in chain([first], chunks):
            writer.write_table(chunk)
    return first.schema


def _write_by_executors(frame: DataFrame, folder: Local) -> str:
    frame.write.parquet(folder.uri)
    if not any(walk(folder.path)):
        raise DataError(
            f"Spark's executors do not share {folder.path.parent} with this machine. Write to a URI or to "
            "table:NAME."
        )
    return frame.schema.json()


def _move_in(new: Local, target: Local, only_file: str | None) -> None:
    """A single file is renamed over a single old file. Otherwise the two tables are swapped."""
    old = list(walk(target.path))
    if only_file and len(old) <= 1:
        path = old[0] if old else target.path / only_file if target.path.is_dir() else target.path
        rename_over(new.path / only_file, path)
    else:
        swapping.swap_local(new, target)


def _send_to_spark(chunks: Iterator[pa.Table], output: Output, format: str, approve: Approval) -> None:
    spark = output.session
    first, second = next(chunks), next(chunks, None)
    if second is None:
        _replace_through_spark(_to_spark(spark, first), output, format, approve)
        return
    gathered = swapping.beside(output.location, "new")
    kept_as = format if isinstance(gathered, CatalogTable) else "parquet"  # Unity Catalog manages only Delta
    try:
        for chunk in chain([first, second], chunks):
            save(_to_spark(spark, chunk).write.format(kept_as).mode("append"), gathered)
        _replace_through_spark(Output(gathered, spark, kept_as).frame(), output, format, approve)
    finally:
        swapping.remove(spark, gathered)


def _replace_through_spark(frame: DataFrame, output: Output, format: str, approve: Approval) -> None:
    spark, target = output.session, output.location
    if format == "delta":
        approve(frame.count)
        delta_writes.overwrite_with_frame(frame, output)
        return
    assert not isinstance(target, Local)
    if output.holds is None and not (isinstance(target, Remote) and swapping.can_rename(spark)):
        approve(frame.count)  # writing aside would gain nothing: no old table is at risk, and no rename helps
        save(frame.write.format(format).mode("overwrite"), target)
        return
    aside = swapping.beside(target, "new")
    try:
        save(frame.write.format(format), aside)
        approve(lambda: Output(aside, spark, format).frame().count())
    except BaseException:
        swapping.remove(spark, aside)
        raise
    swapping.swap_in_spark(spark, aside, target)  # if this fails, the new table is kept


def _to_spark(spark: SparkSession, table: pa.Table) -> DataFrame:
    mark = {key.decode(): value.decode() for key, value in table.schema[-1].metadata.items()}
    return with_last_metadata(distribute(spark, table), mark).coalesce(1)
