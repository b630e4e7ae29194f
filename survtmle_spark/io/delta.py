"""Delta tables, through Spark's connector where it has one and through `deltalake` where it has not."""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING

import pyarrow as pa

from survtmle_spark.errors import DataError, SurvtmleError
from survtmle_spark.io.arrow import distribute
from survtmle_spark.io.files import remote_files
from survtmle_spark.io.locations import Local, Location, Remote, Table, literal, quoted
from survtmle_spark.io.redact import redact
from survtmle_spark.io.spark_errors import spark_says

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

ADD_CONNECTOR = (
    "start Spark with the Delta connector: --packages io.delta:delta-spark_SCALA:VERSION "
    "--conf spark.sql.extensions=io.delta.sql.DeltaSparkSessionExtension "
    "--conf spark.sql.catalog.spark_catalog=org.apache.spark.sql.delta.catalog.DeltaCatalog"
)
_ATTEMPTS = 40
_CONFLICT = (
    r"Concurrent\w+Exception|DELTA_CONCURRENT|(?:Protocol|Metadata)ChangedException"
    r"|DELTA_(?:PROTOCOL|METADATA)_CHANGED|TABLE_OR_VIEW_ALREADY_EXISTS|DELTA_CREATE_TABLE_WITH_NON_EMPTY"
)


def has_connector(spark: SparkSession | None) -> bool:
    if spark is None:
        return False
    try:
        # With no path the connector complains of that, and no file system is touched.
        _ = spark.read.format("delta").load().schema
    except Exception as error:
        if not spark_says(error, ""):
            raise
        return not spark_says(error, "DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source")
    return True


def route(location: Location, spark: SparkSession | None) -> SparkSession | None:
    """The session through which to reach a Delta table, or None for `deltalake`. Refuses if neither can."""
    if has_connector(spark):
        return spark
    if not isinstance(location, Local):
        raise DataError(f"Spark cannot use {location} as a Delta table. To do so, {ADD_CONNECTOR}.")
    package()
    return None


def package() -> ModuleType:
    try:
        import deltalake
    except ImportError:
        raise SurvtmleError(
            f"Delta tables need `pip install 'survtmle-spark[delta]'`, or else {ADD_CONNECTOR}."
        ) from None
    return deltalake


@contextmanager
def package_errors(location: Local) -> Iterator[None]:
    try:
        yield
    except package().exceptions.DeltaError as error:
        said = redact(str(error).strip().partition("\n")[0])
        raise DataError(
            f"The deltalake package cannot use {location}: {said}. If the table is sound, {ADD_CONNECTOR}."
        ) from None


def is_table(location: Local | Remote, spark: SparkSession | None) -> bool:
    """Whether the folder has a Delta log with a commit in it."""
    if isinstance(location, Local):
        return any((location.path / "_delta_log").glob("[0-9]*.json"))
    assert spark is not None
    try:
        return bool(remote_files(spark, f"{literal(location.uri)}/_delta_log/[0-9]*.json"))
    except Exception as error:
        if spark_says(error, "DELTA_INVALID_FORMAT|Incompatible format detected"):  # Databricks' own guard
            return True
        raise


def snapshot(spark: SparkSession, location: Location) -> tuple[DataFrame, int]:
    """The newest version, pinned: an ordinary DataFrame would read a newer one at each action."""
    name = location.sql if isinstance(location, Table) else f"delta.{quoted(location.uri)}"
    version = spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").select("version").collect()[0][0]
    reader = spark.read.format("delta").option("versionAsOf", version)
    return (reader.table(name) if isinstance(location, Table) else reader.load(location.uri)), version


def local_fields(location: Local) -> dict[str, dict[str, object]]:
    """Each column's metadata, by its name."""
    with package_errors(location):
        return {field.name: field.metadata for field in package().DeltaTable(location.path).schema().fields}


def read_local(location: Local) -> pa.Table:
    with package_errors(location):
        return package().DeltaTable(location.path).to_pyarrow_table()


def replace_run(table: pa.Table, run_id: str, location: Location, spark: SparkSession | None) -> None:
    """Replace one run's rows in one commit, creating the table if need be."""
    session = route(location, spark)
    if session is not None:
        rows = distribute(session, table).coalesce(1)
        _retry(lambda: _replace_with_connector(rows, run_id, location), location)
        return
    assert isinstance(location, Local)
    with package_errors(location):
        _retry(lambda: _replace_with_package(table, run_id, location), location)


def _replace_with_connector(rows: DataFrame, run_id: str, location: Location) -> None:
    from pyspark.sql import functions as F

    create = rows.limit(0).write.format("delta").mode("ignore")
    if isinstance(location, Table):
        create.saveAsTable(location.sql)
        rows.writeTo(location.sql).overwrite(F.col("run_id") == F.lit(run_id))
        return
    # In hexadecimal the run id needs no escaping, whose rules depend on the session's settings.
    this_run = f"run_id = CAST(X'{run_id.encode().hex()}' AS STRING)"
    create.save(location.uri)
    rows.write.format("delta").mode("overwrite").option("replaceWhere", this_run).save(location.uri)


def _replace_with_package(table: pa.Table, run_id: str, location: Local) -> None:
    deltalake = package()
    if not is_table(location, None):
        location.path.mkdir(parents=True, exist_ok=True)
        deltalake.DeltaTable.create(location.path, table.schema, mode="ignore")
    this_run = "run_id = '" + run_id.replace("'", "''") + "'"
    deltalake.write_deltalake(location.path, table, mode="overwrite", predicate=this_run)


def _retry(write: Callable[[], None], location: Location) -> None:
    """Writers that replace rows, or create the table, conflict. One wins each time; the others go again."""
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
