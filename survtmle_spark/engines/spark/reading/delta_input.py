"""Opening one version of a Delta table, so that all passes of a run see the same rows."""

import json

from pyspark.sql import SparkSession
from pyspark.sql.types import StructType

from survtmle_spark.engines.spark.reading import partitioned
from survtmle_spark.io import delta
from survtmle_spark.io.formats import delta_files
from survtmle_spark.io.formats.finding import Input
from survtmle_spark.io.locations import CatalogTable, Local, Location, quoted
from survtmle_spark.io.spark.errors import spark_says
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


def open_delta(spark: SparkSession, location: Location) -> Input:
    if delta.route(location, spark) is None:
        # Without the connector, `deltalake` lists the version's files and Spark reads them as Parquet.
        assert isinstance(location, Local)
        with delta.package_errors(location):
            table = delta.package().DeltaTable(location.path)
            source = delta_files.listed(table, location)
            schema = StructType.fromJson(json.loads(table.schema().to_json()))
        frame = partitioned.reader(spark, source).schema(schema).parquet(*source.paths)
        frame = partitioned.with_partitions(frame, source).select(*map(quoted, schema.names))
        return Input(frame, *delta.describe(table.version()), steady=True)
    try:
        frame, version = delta.snapshot(spark, location)
        _ = frame.schema  # under Spark Connect, nothing is checked until now
    except Exception as error:
        if not (isinstance(location, CatalogTable) and spark_says(error, _NO_TIME_TRAVEL)):
            raise
        return Input(spark.table(location.sql), {}, warnings=(VERSION_NOT_PINNED(table=location),))
    return Input(frame, *delta.describe(version), steady=True)
