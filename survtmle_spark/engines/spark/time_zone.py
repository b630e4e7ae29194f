"""Notes the session time zone in which Spark evaluated `derive` and `where` on timestamps."""

from pyspark.sql import DataFrame
from pyspark.sql.types import TimestampType

from survtmle_spark.io.expressions import expressions_of
from survtmle_spark.io.spark.errors import user_errors
from survtmle_spark.io.usage import Usage
from survtmle_spark.table.plan import Selection


def time_zone_notes(frame: DataFrame, selection: Selection) -> tuple[str, ...]:
    instants = [each.name for each in frame.schema.fields if isinstance(each.dataType, TimestampType)]
    settings = [
        setting
        for setting, expression in expressions_of(selection)
        if any(map(Usage(expressions=(expression,)).in_sql, instants))
    ]
    if not settings:
        return ()
    with user_errors("reading the session's time zone"):  # by a query, as serverless hides most properties
        zone = frame.sparkSession.sql("SELECT current_timezone()").collect()[0][0]
    return tuple(f"{setting} read times in {zone}, the Spark session's time zone." for setting in settings)
