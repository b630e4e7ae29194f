"""Replacing a whole table. The new one is written aside first, so a killed writer leaves the old one."""

from __future__ import annotations

import json
import re
import time
import uuid
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from survtmle_spark.errors import DataError
from survtmle_spark.io import delta, swapping
from survtmle_spark.io.files import File, rename_over, replacing, walk
from survtmle_spark.io.locations import CatalogTable, Local, quoted
from survtmle_spark.io.spark.transfer import distribute, save
from survtmle_spark.results.storage.outputs import Output

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_CHUNK_ROWS = 2**20  # held at a time: a row group of a file, or one message to Spark


def replace(rows: DataFrame | Iterator[pa.Table], output: Output, format: str, file_name: str) -> None:
    location = output.location
    if isinstance(rows, Iterator):
        rows = _chunks(rows)
    if isinstance(location, Local) and (format == "parquet" or output.for_deltalake()):
        _replace_on_disk(rows, location, format, file_name)
    elif isinstance(rows, Iterator):
        _send_to_spark(rows, output, format)
    else:
        _replace_through_spark(rows, output, format)


def write_of(file: File) -> str:
    """The part of a file's name that is the same for all files of one write by Spark."""
    return re.sub(r"^part-\d+|(-\d+-\d+)?[-.]c\d+\..*$", "", file.name)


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
    rows: DataFrame | Iterator[pa.Table], target: Local, format: str, file_name: str
) -> None:
    inside = target.path.is_dir() and (format == "delta" or isinstance(rows, Iterator))
    # An existing folder may be a mount point, or have a read-only parent, so we write inside it if we can.
    aside = swapping.beside(Local(target.path / "rows") if inside else target, "new")
    try:
        if isinstance(rows, Iterator):
            schema = _write_chunks(rows, aside.path / file_name)
        else:
            schema = _write_by_executors(rows, aside)
        if format == "delta":
            _commit(aside, schema, target)
        else:
            _move_in(aside, target, file_name if isinstance(rows, Iterator) else None)
    finally:
        swapping.remove(None, aside)


def _write_chunks(chunks: Iterator[pa.Table], path: Path) -> pa.Schema:
    first = next(chunks)
    with replacing(path) as stream, pq.ParquetWriter(stream, first.schema) as writer:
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
        return
    if new.path.parent == target.path:
        new = Local(new.path.rename(swapping.beside(target, "new").path))
    swapping.swap_local(new, target)
    if new.path.is_dir():  # now the old table, whose folder may hold hidden files that are not ours
        for path in new.path.glob("[._]*"):
            if not re.fullmatch(r"\..*\.crc|_SUCCESS|_rows\.new_\w+", path.name):
                path.rename(target.path / path.name)
    swapping.remove(None, new)


def _commit(new: Local, schema: pa.Schema | str, target: Local) -> None:
    """Make these Parquet files the next version of a Delta table, without reading them."""
    deltalake = delta.package()
    from deltalake.transaction import AddAction

    layout = (deltalake.Schema.from_json if isinstance(schema, str) else deltalake.Schema.from_arrow)(schema)
    with delta.package_errors(target):
        # The log comes first, or a killed writer's files would pass for a Parquet table.
        if not delta.is_table(target, None):
            deltalake.DeltaTable.create(target.path, layout, mode="ignore")
        table = deltalake.DeltaTable(target.path)
        features = table.protocol().reader_features or ()
        if '"timestamp_ntz"' in layout.to_json() and "timestampNtz" not in features:
            feature = deltalake.TableFeatures.TimestampWithoutTimezone
            table.alter.add_feature(feature, allow_protocol_versions_increase=True)
        added, now = [], int(time.time() * 1000)
        for path in list(walk(new.path)):
            with path.open("rb") as stream:
                counts = json.dumps({"numRecords": pq.read_metadata(stream).num_rows})
            moved = path.rename(target.path / f"part-{uuid.uuid4()}.parquet")
            added.append(AddAction(moved.name, moved.stat().st_size, {}, now, True, counts))
        deltalake.DeltaTable(target.path).create_write_transaction(added, "overwrite", layout)


def _send_to_spark(chunks: Iterator[pa.Table], output: Output, format: str) -> None:
    spark = output.session
    first, second = next(chunks), next(chunks, None)
    if second is None:
        _replace_through_spark(_to_spark(spark, first), output, format)
        return
    gathered = swapping.beside(output.location, "new")
    kept_as = format if isinstance(gathered, CatalogTable) else "parquet"  # Unity Catalog manages only Delta
    try:
        for chunk in chain([first, second], chunks):
            save(_to_spark(spark, chunk).write.format(kept_as).mode("append"), gathered)
        _replace_through_spark(Output(gathered, spark, kept_as).frame(), output, format)
    finally:
        swapping.remove(spark, gathered)


def _replace_through_spark(frame: DataFrame, output: Output, format: str) -> None:
    spark, target = output.session, output.location
    if format == "delta" and output.holds is None and not isinstance(target, CatalogTable):
        # The log comes first, or a killed writer's files would pass for a Parquet table.
        save(frame.limit(0).write.format(format).mode("append"), target)
    if format == "delta" or output.holds is None:
        save(frame.write.format(format).mode("overwrite").option("overwriteSchema", "true"), target)
        return
    assert not isinstance(target, Local)
    aside = swapping.beside(target, "new")
    try:
        save(frame.write.format(format), aside)
    except Exception:
        swapping.remove(spark, aside)
        raise
    swapping.swap_in_spark(spark, aside, target)  # if this fails, the new table is kept


def _to_spark(spark: SparkSession, table: pa.Table) -> DataFrame:
    mark = {key.decode(): value.decode() for key, value in table.schema[-1].metadata.items()}
    return with_last_metadata(distribute(spark, table), mark).coalesce(1)
