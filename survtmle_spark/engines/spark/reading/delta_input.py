"""Opening one version of a Delta table, so that all passes of a run see the same rows."""

import json
import re
from dataclasses import replace
from functools import partial
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from survtmle_spark.engines.request import FoundFrame
from survtmle_spark.engines.spark.plans import DELTA_SCAN, if_allowed, plan_of
from survtmle_spark.engines.spark.reading import partitioned
from survtmle_spark.io import delta
from survtmle_spark.io.formats import logged_tables
from survtmle_spark.io.locations import CatalogTable, Location, parse, quoted
from survtmle_spark.io.spark.errors import analysed, spark_says
from survtmle_spark.warning import WarningKind

# Unity Catalog's errors for time travel on a table with a row filter, a column mask or no shared history.
_NO_TIME_TRAVEL = (
    r"(?i)time.travel|(ROW_LEVEL_SECURITY|COLUMN_MASKS)_\w*SUPPORTED|\bhistory\b|PERMISSION_DENIED"
)

VERSION_NOT_PINNED = WarningKind(
    "version_not_pinned",
    "The catalog refuses to read a Delta table at a given version.",
    "{table} was not read at one version: the catalog refuses that, as for a table with a row filter "
    "or a column mask.",
    "If anything wrote to it during the run, run again while nothing does, or on a copy.",
)


def open_delta(spark: SparkSession, location: Location) -> FoundFrame:
    if local := delta.for_package(location, spark):
        # Without the connector, `deltalake` lists the version's files and Spark reads them as Parquet.
        with delta.local_table(local) as table:
            source = logged_tables.delta_files(table, local)
            schema = StructType.fromJson(json.loads(table.schema().to_json()))
        frame = partitioned.reader(spark, source).schema(schema).parquet(*source.paths)
        frame = partitioned.with_partitions(frame, source).select(*map(quoted, schema.names))
        return FoundFrame(frame, *delta.describe(table.version()), steady=True)
    try:
        frame, version = delta.snapshot(spark, location)
        return FoundFrame(analysed(frame), *delta.describe(version), steady=True)
    except Exception as error:
        if not (isinstance(location, CatalogTable) and spark_says(error, _NO_TIME_TRAVEL)):
            raise
        return FoundFrame(spark.table(location.sql), warnings=(VERSION_NOT_PINNED(table=location),))


def open_frame(frame: DataFrame) -> FoundFrame:
    """A user's DataFrame. If it is a whole Delta table, that table's newest version takes its place."""
    plan = if_allowed(lambda: plan_of(frame, "extended")) or ""
    for table in _tables_behind(frame, plan) if DELTA_SCAN.search(plan) else ():
        if pinned := if_allowed(partial(_pin_if_same, frame, table)):
            return replace(pinned, details={"format": "dataframe", **pinned.details})
    return FoundFrame(frame, {"format": "dataframe"})


def _tables_behind(frame: DataFrame, plan: str) -> list[Location]:
    """The tables that the frame may read. Names come first: Unity Catalog opens managed tables only so."""
    names = re.findall(r"^(?:[\s+-]*)SubqueryAlias (\S+\.\S+)$", plan, re.MULTILINE)[:1]
    files = (if_allowed(frame.inputFiles) or [])[:1]
    folders = [re.sub(r"(/[^/]*=[^/]*)*(/\w\w)?/[^/]*$", "", unquote(file), count=1) for file in files]
    folders += [unquote(file).rpartition("/")[0] for file in files]
    return [CatalogTable(tuple(name.split("."))) for name in names] + [*map(parse, dict.fromkeys(folders))]


def _pin_if_same(frame: DataFrame, table: Location) -> FoundFrame | None:
    spark = frame.sparkSession
    whole = delta.load(spark.read, table)
    same = whole.columns == frame.columns and whole.sameSemantics(frame)
    return open_delta(spark, table) if same else None
