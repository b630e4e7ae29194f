"""Delta tables, through Spark's connector where it has one and through `deltalake` where it has not."""

import inspect
import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import pyarrow as pa

from survtmle_spark.errors import DataError, SurvtmleError
from survtmle_spark.io.files import is_full, remote_files
from survtmle_spark.io.locations import CatalogTable, Local, Location, Remote, literal, quoted
from survtmle_spark.io.spark import DataFrame, SparkSession
from survtmle_spark.io.spark.errors import spark_says, suppress_spark
from survtmle_spark.redact import redact

COMMITS = "_delta_log/[0-9]*.json"
ADD_CONNECTOR = (
    "start Spark with the Delta connector: --packages io.delta:delta-spark_SCALA:VERSION "
    "--conf spark.sql.extensions=io.delta.sql.DeltaSparkSessionExtension "
    "--conf spark.sql.catalog.spark_catalog=org.apache.spark.sql.delta.catalog.DeltaCatalog"
)


def has_connector(spark: SparkSession | None) -> bool:
    if spark is None:
        return False
    try:
        # This fails either way, and touches no file. The error tells whether the connector is there.
        _ = spark.read.format("delta").load().schema
    except Exception as error:
        if not spark_says(error, ""):
            raise
        return not spark_says(error, "DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source")
    return True


def for_package(location: Location, spark: SparkSession | None) -> Local | None:
    """The table if `deltalake` must open it, or None if Spark's connector can. Refuses if neither can."""
    if has_connector(spark):
        return None
    if not isinstance(location, Local):
        raise DataError(f"Spark cannot use {location} as a Delta table. To do so, {ADD_CONNECTOR}.")
    package()
    if odd := re.search(r"[\[\]^|\\]|%[0-9A-Fa-f]{2}", location.path.as_posix()):
        raise DataError(f"The deltalake package cannot open a path with {odd[0]!r} in it. Rename {location}.")
    return location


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
        if is_full(error):
            raise  # for `disk_errors`, since the connector would not help
        said = redact(str(error).strip().partition("\n")[0])
        raise DataError(
            f"The deltalake package cannot use {location}: {said}. If the table is sound, {ADD_CONNECTOR}."
        ) from None


@contextmanager
def local_table(location: Local) -> Iterator[Any]:
    """The newest version, as a `deltalake.DeltaTable`."""
    with package_errors(location):
        yield package().DeltaTable(location.path)


def is_table(location: Local | Remote, spark: SparkSession | None) -> bool:
    """Whether the folder has a Delta log with a commit in it."""
    if isinstance(location, Local):
        return any(location.path.glob(COMMITS))
    with suppress_spark("DELTA_INVALID_FORMAT|Incompatible format detected"):
        return bool(remote_files(spark, f"{literal(location.uri)}/{COMMITS}", most=1))
    return True  # Databricks refuses to list a Delta table's files


def sql_name(location: Location) -> str:
    return location.sql if isinstance(location, CatalogTable) else f"delta.{quoted(location.uri)}"


def snapshot(spark: SparkSession, location: Location) -> tuple[DataFrame, int]:
    """The newest version, pinned: an ordinary DataFrame would read a newer one at each action."""
    version = spark.sql(f"DESCRIBE HISTORY {sql_name(location)} LIMIT 1").select("version").collect()[0][0]
    return load(spark.read.format("delta").option("versionAsOf", version), location), version


def load(reader: Any, location: Location) -> DataFrame:
    if isinstance(location, CatalogTable):
        return reader.table(location.sql)
    return reader.format("delta").load(location.uri)


def describe(version: int) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The details, and the notes for the summary, of an input that was read at this version."""
    return {"delta_version": version}, (f"Read version {version} of the Delta table.",)


def read_local(location: Local) -> pa.Table:
    with local_table(location) as table:
        read = table.to_pyarrow_table
        # Newer releases deprecate their first engine, but the second needs a recent pyarrow.
        has_choice = "engine" in inspect.signature(read).parameters and hasattr(pa, "string_view")
        return read(engine="datafusion") if has_choice else read()
