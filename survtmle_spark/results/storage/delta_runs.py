"""Replacing one run's rows in a Delta table, in one commit."""

from __future__ import annotations

import os
import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

import pyarrow as pa

from survtmle_spark.errors import DataError
from survtmle_spark.io import delta
from survtmle_spark.io.locations import Local, Location
from survtmle_spark.io.spark.errors import spark_says
from survtmle_spark.io.spark.transfer import distribute, save, sql_columns
from survtmle_spark.redact import redact
from survtmle_spark.results.storage.outputs import Output

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_ATTEMPTS = 40
_CONFLICT = (
    r"Concurrent\w+Exception|DELTA_CONCURRENT|(?:Protocol|Metadata)ChangedException"
    r"|DELTA_(?:PROTOCOL|METADATA)_CHANGED|TABLE_OR_VIEW_ALREADY_EXISTS|DELTA_CREATE_TABLE_WITH_NON_EMPTY"
)


def replace_run(table: pa.Table, run_id: str, output: Output) -> None:
    location = output.location
    local = output.for_deltalake()
    with _one_at_a_time(location):
        if local:
            with delta.package_errors(local):
                _retry(lambda: _replace_with_package(table, run_id, local), local)
            return
        spark = output.session
        if output.holds is None:
            # The table is created empty: if two writers each created it with rows, one's would be lost.
            layout = f"{delta.sql_name(location)} ({sql_columns(table.schema)}) USING delta"
            _retry(lambda: spark.sql(f"CREATE TABLE IF NOT EXISTS {layout}"), location)
        _retry(lambda: _replace_with_connector(table, run_id, location, spark), location)


def _replace_with_connector(table: pa.Table, run_id: str, location: Location, spark: SparkSession) -> None:
    # In hexadecimal the run id needs no escaping, and Spark substitutes no ${variable} in it.
    this_run = f"run_id = CAST(X'{run_id.encode().hex()}' AS STRING)"
    rows = distribute(spark, table).coalesce(1)
    save(rows.write.format("delta").mode("overwrite").option("replaceWhere", this_run), location)


def _replace_with_package(table: pa.Table, run_id: str, location: Local) -> None:
    deltalake = delta.package()
    if not delta.is_table(location, None):
        deltalake.DeltaTable.create(location.path, table.schema, mode="ignore")
    this_run = "run_id = '" + run_id.replace("'", "''") + "'"
    deltalake.write_deltalake(location.path, table, mode="overwrite", predicate=this_run)


@contextmanager
def _one_at_a_time(location: Location) -> Iterator[None]:
    """Lock a local table. On a local disk, one process's commit through Spark can overwrite another's."""
    with ExitStack() as stack:
        if isinstance(location, Local):
            location.path.mkdir(parents=True, exist_ok=True)
            with suppress(ImportError, OSError):  # Windows, and mounts without locks
                import fcntl

                folder = os.open(location.path, os.O_RDONLY)
                stack.callback(os.close, folder)
                fcntl.flock(folder, fcntl.LOCK_EX)
        yield


def _retry(write: Callable[[], object], location: Location) -> None:
    """Try a commit again while it conflicts with other writers' commits, of which one always succeeds."""
    jitter = random.SystemRandom()  # jobs that share a seed must not wait in step
    for attempt in range(_ATTEMPTS):
        try:
            write()
            return
        except Exception as error:
            if type(error).__name__ != "CommitFailedError" and not spark_says(error, _CONFLICT):
                raise
            said = redact(str(error).strip().partition("\n")[0])
        time.sleep(jitter.uniform(0, min(3.0, 0.1 * 2**attempt)))
    raise DataError(f"{location} refused {_ATTEMPTS} commits in a row ({said}). It is unchanged; run again.")
