"""Moving rows between Spark and the driver through Arrow, whatever the session's settings.

Spark 3.5 has no public way to do so without turning on Arrow for the whole session. Its private ones are
used only there, where they no longer change.
"""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from survtmle_spark.io.locations import CatalogTable, Location, quoted
from survtmle_spark.io.spark import DataFrame, DataFrameWriter, SparkSession
from survtmle_spark.io.spark.session import is_connect

_FEW_ROWS = 200_000
_METHOD_LIMIT = "spark.sql.codegen.hugeMethodLimit"


def collect(frame: DataFrame) -> pa.Table:
    """All rows of the frame. Timestamps come back in UTC.

    Spark fuses a stage into one Java method, and HotSpot does not compile a method of more than 8,000 bytes.
    A dozen covariates can reach that size, and the pass is then many times slower. Under the limit that is
    set here, unless the user has set one, Spark runs such a stage as many small methods.
    """
    conf = frame.sparkSession.conf
    # A Connect server may refuse every property, as Databricks serverless does.
    if is_connect(frame) or conf.get(_METHOD_LIMIT, None) is not None:
        return _to_arrow(frame)
    conf.set(_METHOD_LIMIT, "8000")
    try:
        return _to_arrow(frame)
    finally:
        conf.unset(_METHOD_LIMIT)


def collect_at_most(frame: DataFrame, rows: int, *, spread_by: str | None = None) -> pa.Table:
    """All rows of the frame, or about `rows` of them if it has more. The driver never holds far more.

    `limit` sends every row through one task, which is slow and fills its heap. So a large frame's partitions
    are capped instead: if they are of even size, the k-th holds at most one k-th of the rows. `spread_by`
    names a column to repartition by, for a frame whose partitions may be uneven.
    """
    from pyspark.sql import functions as F

    if rows > _FEW_ROWS:
        even = frame.repartition(spread_by) if spread_by else frame
        position, partition = F.col("_row_id") % 2**33, F.shiftright("_row_id", 33)
        room = F.ceil(rows / (partition + 1)) - position
        capped = even.withColumn("_row_id", F.monotonically_increasing_id()).where(room >= 0)
        found = collect(capped.select(*frame.columns, (room == 0).alias("_cut")))
        if not pc.any(found["_cut"]).as_py():
            return found.drop(["_cut"])
        del found
    return collect(frame.limit(min(rows, 2**31 - 1)))


def _to_arrow(frame: DataFrame) -> pa.Table:
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    from pyspark.sql.pandas.types import to_arrow_schema

    old: Any = frame
    schema = to_arrow_schema(frame.schema)
    if is_connect(frame):
        table = old._session.client.to_table(old._plan.to_proto(old._session.client))[0]
    else:
        batches = old._collect_as_arrow()
        table = pa.Table.from_batches(batches) if batches else schema.empty_table()
    return table.rename_columns(schema.names).cast(schema)


def distribute(spark: SparkSession, table: pa.Table) -> DataFrame:
    """The table as a Spark DataFrame that starts no Python on the executors."""
    import pyspark
    from pyspark.sql.pandas.types import from_arrow_schema

    session: Any = spark
    schema = from_arrow_schema(table.schema)
    if not pyspark.__version__.startswith("3."):
        return session.createDataFrame(table, schema)
    rows = table.to_pandas(integer_object_nulls=True, ignore_metadata=True)
    if is_connect(spark):
        return session.createDataFrame(rows, schema)
    return session._create_from_pandas_with_arrow(rows, schema, "UTC")


def save(writer: DataFrameWriter, location: Location) -> None:
    if isinstance(location, CatalogTable):
        writer.saveAsTable(location.sql)
    else:
        writer.save(location.uri)


def sql_columns(schema: pa.Schema) -> str:
    """The columns as CREATE TABLE lists them."""
    from pyspark.sql.pandas.types import from_arrow_schema

    fields = from_arrow_schema(schema).fields
    return ", ".join(f"{quoted(each.name)} {each.dataType.simpleString()}" for each in fields)
