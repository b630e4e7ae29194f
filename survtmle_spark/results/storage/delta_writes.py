"""Committing to a Delta table while other jobs may be writing it too, or may kill this one."""

import json
import random
import shutil
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from survtmle_spark.errors import DataError
from survtmle_spark.io import delta, swapping
from survtmle_spark.io.files import is_full, locked
from survtmle_spark.io.locations import CatalogTable, Local, Location
from survtmle_spark.io.scratch import removed_afterwards
from survtmle_spark.io.spark import DataFrame
from survtmle_spark.io.spark.errors import spark_says
from survtmle_spark.io.spark.transfer import distribute, save, sql_columns
from survtmle_spark.redact import redact
from survtmle_spark.results.storage.outputs import Output

_ATTEMPTS = 40
_CONFLICT = (
    r"Concurrent\w+Exception|DELTA_CONCURRENT|(?:Protocol|Metadata)ChangedException"
    r"|DELTA_(?:PROTOCOL|METADATA)_CHANGED|TABLE_OR_VIEW_ALREADY_EXISTS|DELTA_CREATE_TABLE_WITH_NON_EMPTY"
)
_Table = TypeVar("_Table", bound=Location)


def replace_run(table: pa.Table, run_id: str, output: Output) -> None:
    """Replace one run's rows, in one commit."""
    if local := output.for_deltalake():
        with delta.package_errors(local):
            _commit(partial(_replace_with_package, table, run_id), local)
    else:
        _commit(partial(_replace_with_connector, table, run_id, output), output.location)


def _replace_with_connector(table: pa.Table, run_id: str, output: Output, location: Location) -> None:
    spark = output.session
    if output.holds is None:
        # The table is created empty: if two writers each created it with rows, one's would be lost.
        layout = f"{delta.sql_name(location)} ({sql_columns(table.schema)}) USING delta"
        spark.sql(f"CREATE TABLE IF NOT EXISTS {layout}")
    # In hexadecimal the run id needs no escaping, and Spark substitutes no ${variable} in it.
    this_run = f"run_id = CAST(X'{run_id.encode().hex()}' AS STRING)"
    rows = distribute(spark, table).coalesce(1)
    save(rows.write.format("delta").mode("overwrite").option("replaceWhere", this_run), location)


def _replace_with_package(table: pa.Table, run_id: str, location: Local) -> None:
    _create_log(location, table.schema)
    this_run = "run_id = '" + run_id.replace("'", "''") + "'"
    delta.package().write_deltalake(location.path, table, mode="overwrite", predicate=this_run)


def _create_log(location: Local, schema: Any) -> None:
    """The log comes before any file, or a killed writer's files would pass for a Parquet table."""
    if not delta.is_table(location, None):
        delta.package().DeltaTable.create(location.path, schema, mode="ignore")


def overwrite_with_files(counts: dict[Path, int], schema: pa.Schema | str, target: Local) -> None:
    """Make these Parquet files, given with their numbers of rows, the next version of a table."""
    with delta.package_errors(target):
        _commit(partial(_commit_files, counts, schema), target)


def _commit_files(counts: dict[Path, int], schema: pa.Schema | str, target: Local) -> None:
    """The files also stay where they are, for another attempt."""
    deltalake = delta.package()
    from deltalake.transaction import AddAction

    parse = deltalake.Schema.from_json if isinstance(schema, str) else deltalake.Schema.from_arrow
    try:
        layout = parse(schema)
    except Exception as error:  # deltalake raises no narrower class for a type that Delta lacks
        said = str(error).partition("\n")[0].rpartition("error: ")[2]
        raise DataError(f"{said}. Cast or drop such columns, or set `format` to parquet.") from None
    _create_log(target, layout)
    table = deltalake.DeltaTable(target.path)
    features = table.protocol().reader_features or ()
    if '"timestamp_ntz"' in layout.to_json() and "timestampNtz" not in features:
        feature = deltalake.TableFeatures.TimestampWithoutTimezone
        table.alter.add_feature(feature, allow_protocol_versions_increase=True)
    added, now = [], int(time.time() * 1000)
    for path, count in counts.items():
        part = target.path / f"part-{uuid.uuid4()}.parquet"
        try:
            part.hardlink_to(path)
        except OSError:  # some file systems have no links
            shutil.copyfile(path, part)
        statistics = json.dumps({"numRecords": count})
        added.append(AddAction(part.name, part.stat().st_size, {}, now, True, statistics))
    # deltalake's own retry would keep the files of a writer that committed meanwhile, and so double the rows.
    once = deltalake.CommitProperties(max_commit_retries=0)
    table = deltalake.DeltaTable(target.path)
    table.create_write_transaction(added, "overwrite", layout, commit_properties=once)


def overwrite_with_frame(frame: DataFrame, output: Output) -> None:
    def write(target: Location) -> None:
        if output.holds is None and not isinstance(target, CatalogTable):  # as in `_create_log`
            save(frame.limit(0).write.format("delta").mode("ignore"), target)
        save(frame.write.format("delta").mode("overwrite").option("overwriteSchema", "true"), target)

    _commit(write, output.location)


def _commit(write: Callable[[_Table], object], location: _Table) -> None:
    """Call `write`, which creates the table at a location if need be and commits to it, until it succeeds."""
    if not isinstance(location, Local):
        _retry(write, location)
    elif not _create_aside(write, location):
        location.path.mkdir(parents=True, exist_ok=True)
        with locked(location.path):  # on a local disk, one commit through Spark can overwrite another
            _retry(write, location)


def _create_aside(write: Callable[[Any], object], location: Local) -> bool:
    """Build a new table next to its folder and rename it, so that it appears with its rows or not at all."""
    folder = location.path
    if folder.exists() and (any(folder.iterdir()) or not swapping.can_be_swapped(location)):
        return False
    with removed_afterwards(swapping.beside(location, "new").path) as aside:
        aside.mkdir(parents=True)
        write(Local(aside))
        with suppress(OSError):  # another writer was first
            if folder.exists():
                shutil.copymode(folder, aside)
            aside.rename(folder)
            return True
    return False


def _retry(write: Callable[[_Table], object], location: _Table) -> None:
    """Try a commit again while it conflicts with other writers' commits, of which one always succeeds."""
    jitter = random.SystemRandom()  # jobs that share a seed must not wait in step
    for attempt in range(_ATTEMPTS):
        try:
            write(location)
            return
        except Exception as error:
            is_conflict = type(error).__name__ == "CommitFailedError" or spark_says(error, _CONFLICT)
            if is_full(error) or not is_conflict:
                raise
            said = redact(str(error).strip().partition("\n")[0])
        time.sleep(jitter.uniform(0, min(3.0, 0.1 * 2**attempt)))
    raise DataError(f"{location} refused {_ATTEMPTS} commits in a row ({said}). It is unchanged; run again.")
