"""Checks `derive` and `where`, applies them on Spark, and notes the time zone that they use."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import TimestampNTZType, TimestampType

from survtmle_spark.engines.request import Found
from survtmle_spark.engines.spark.columns import kind_of
from survtmle_spark.io.comparisons import ROWS_CHECKED, check_comparisons
from survtmle_spark.io.expressions import call_of, expressions_of, is_all_digits, parse, sql_of
from survtmle_spark.io.spark.errors import analysed, user_errors
from survtmle_spark.io.usage import Usage
from survtmle_spark.table.plan import Selection

_PARSERS = ("to_date", "to_timestamp", "try_to_timestamp", "unix_timestamp", "to_unix_timestamp")
# These use the session's time zone even on text or numbers.
_TIME_FUNCTION = re.compile(r"(?i)\b(hour|minute|date_(format|trunc)|from_unixtime|\w*timestamp\w*)\s*\(")


@dataclass(frozen=True)
class _SparkEvaluator:
    frame: DataFrame
    setting: str

    def kind_of(self, sql: str) -> str:
        with user_errors(f"in {self.setting}"):
            return kind_of(self.frame.selectExpr(sql).schema[0].dataType)

    def values(self, sqls: Sequence[str], *, constant: bool) -> list[list[Any]]:
        rows = self.frame.sparkSession.range(1, numPartitions=1) if constant else self.frame
        with user_errors(f"in {self.setting}"):
            found = rows.selectExpr(*sqls).limit(ROWS_CHECKED).collect()
        return [list(column) for column in zip(*found, strict=True)]


def selected(frame: DataFrame, selection: Selection) -> Found[DataFrame]:
    """The frame with `derive` and `where` applied, and the warnings about their comparisons."""
    rows, warnings = frame, []
    for setting, expression, name in expressions_of(selection):
        evaluator = _SparkEvaluator(rows, setting)
        expression = _with_digits_as_text(expression, evaluator)
        warnings += check_comparisons(setting, expression, evaluator)
        with user_errors(f"in {setting}"):
            values = F.expr(expression)
            rows = analysed(rows.where(values) if name is None else rows.withColumn(name, values))
    return Found(rows, {}, _time_zone_notes(frame, selection), tuple(warnings))


def _with_digits_as_text(expression: str, evaluator: _SparkEvaluator) -> str:
    """Makes text of the number in `to_timestamp(20240131, 'yyyyMMdd')`, on which Spark itself fails."""
    tree = parse(expression)
    calls = [each.expressions for each in tree.walk() if call_of(each) in _PARSERS] if tree else []
    pairs = (each for each in calls if len(each) == 2)
    dates = [value for value, format in pairs if format.is_string and is_all_digits(format.name)]
    numbers = [each for each in dates if evaluator.kind_of(sql_of(each)) in ("integer", "float")]
    for number in numbers:
        number.replace(parse(f"string(try_cast({sql_of(number)} AS bigint))"))
    return sql_of(tree) if numbers else expression


def _time_zone_notes(frame: DataFrame, selection: Selection) -> tuple[str, ...]:
    def reads(expression: str, type: type) -> bool:
        usage = Usage(expressions=(expression,))
        return any(usage.in_sql(each.name) for each in frame.schema if isinstance(each.dataType, type))

    settings = [
        setting
        for setting, expression, _ in expressions_of(selection)
        if reads(expression, TimestampType)
        or (_TIME_FUNCTION.search(expression) and not reads(expression, TimestampNTZType))
    ]
    if not settings:
        return ()
    with user_errors("reading the session's time zone"):  # by a query, as serverless hides most properties
        zone = frame.sparkSession.sql("SELECT current_timezone()").collect()[0][0]
    return tuple(f"{setting} read times in {zone}, the Spark session's time zone." for setting in settings)
