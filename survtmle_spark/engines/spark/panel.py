"""A panel as a table with a row for each unit, by one aggregation in Spark SQL.

Each pass over the units repeats it, since serverless compute allows no caching.
"""

from collections import Counter

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from survtmle_spark.engines.spark.ops import SparkOps, literal_array
from survtmle_spark.io.spark.errors import user_errors
from survtmle_spark.table.panel import ROWS, Panel, Pattern
from survtmle_spark.table.plan import Plan


def pivoted(rows: DataFrame, plan: Plan, panel: Panel) -> tuple[DataFrame, Counter[int]]:
    """`rows` have the columns `plan.id`, then the period's index, the exposure and the outcomes."""
    with user_errors("reshaping the panel"):
        units = _pivot(rows, plan, panel)
        counted = units.groupBy("pattern").agg(F.count("*"), F.sum("rows")).collect()
        patterns = Counter({ROWS: sum(row[2] for row in counted), **{row[0]: row[1] for row in counted}})
        if patterns[Pattern.REPEATED]:
            (example,) = units.where(F.col("pattern") == Pattern.REPEATED.value).head(1)
            raise panel.repeated(dict(zip(panel.unit, example, strict=False)))
        kept = units.where(F.col("pattern") <= Pattern.SWITCHES_OFF.value).drop("pattern", "rows")
        return kept.toDF(*plan.id, panel.exposure, *panel.columns), patterns


def _pivot(rows: DataFrame, plan: Plan, panel: Panel) -> DataFrame:
    """Columns go by their positions, so that no name of the user's is quoted. The unit's come first."""
    own = [f"c{at}" for at in range(len(plan.id))]
    outcomes = {name: f"y{at}" for at, name in enumerate(panel.outcomes)}
    rows = rows.toDF(*own, "period", "exposed", *outcomes.values())
    period = F.when(F.col("period") >= 0, F.col("period"))  # The aggregates skip an incomplete row's null.
    wanted = [(name, 0) for name in own[len(panel.unit) :]]
    wanted += [(outcomes[name], at) for name, at in panel.columns.values()]
    values = {f"v{index}": F.when(period == at, F.col(name)) for index, (name, at) in enumerate(wanted)}
    units = rows.groupBy(*own[: len(panel.unit)]).agg(
        F.count("*").alias("rows"),
        F.count(period).alias("complete"),
        F.min(F.when(F.col("exposed") == 1, period).otherwise(len(panel.periods))).cast("int").alias("start"),
        F.max(F.when(F.col("exposed") == 0, period)).alias("last_unexposed"),
        F.max(F.col("exposed") == 1).alias("ever_exposed"),
        *(F.max(each).alias(name) for name, each in values.items()),
    )
    names, carried, ops = list(values), len(own) - len(panel.unit), SparkOps(units)
    seen = ops.add_up(F.col(each).isNotNull().cast("int") for each in names[-len(panel.periods) :])
    pattern = panel.pattern(units.complete, seen, units.start, units.last_unexposed, units.ever_exposed, ops)
    cohort = literal_array(panel.cohorts, "string")[F.col("start")].alias("cohort")
    return units.select(
        *own[: len(panel.unit)], *names[:carried], cohort, *names[carried:], pattern.alias("pattern"), "rows"
    )
