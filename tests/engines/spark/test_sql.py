"""What a run on Spark says about `derive` and `where`."""

import pytest
from pyspark.sql import functions as F

from survtmle_spark import DataError
from survtmle_spark.engines.spark.expressions import selected
from survtmle_spark.io.spark.transfer import distribute
from survtmle_spark.table.plan import Selection
from tests.engines.sql import comparisons
from tests.tables import confounded, on_spark, row_of


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"where": "regoin = 'north'"}, "in `where`.*regoin"),
        ({"where": "w + 1"}, "in `where`"),
        ({"where": "0 < w < 1"}, "`where`: SQL does not chain comparisons"),
        (
            {"derive": "z=if(w = 'high', 1, 0)"},
            "`derive` z: w is compared with 'high', which is not a number",
        ),
        ({"derive": "z=w +* 2"}, "in `derive` z"),
    ],
)
def test_a_mistake_in_an_expression_names_its_setting(spark, settings, message):
    with pytest.raises(DataError, match=message):
        row_of(on_spark(spark, confounded(50)), **settings)


def test_a_run_names_the_time_zone_and_a_lost_backslash(spark):
    table = on_spark(spark, confounded(300)).selectExpr("*", "timestamp'2026-07-01 12:00:00' AS t")
    row = row_of(table, derive="h=hour(t)", where=r"'d' rlike '\d'")
    zone = spark.conf.get("spark.sql.session.timeZone")
    assert f"`derive` h read times in {zone}, the Spark session's" in row.details
    assert "`where` read times" not in row.details
    assert any("Double the backslash" in each for each in row.warnings)


@pytest.mark.slow
def test_comparisons_are_judged_as_without_spark(spark):
    frame = derived = distribute(spark, comparisons.TABLE)
    for name, expression in comparisons.DERIVE:
        derived = derived.withColumn(name, F.expr(expression))
    for where, message in comparisons.REFUSED.items():
        with pytest.raises(DataError, match=f"`where`: .*{message}"):
            selected(frame, Selection(comparisons.DERIVE, where))
    for where in comparisons.WARNED_OF + comparisons.SOUND:
        found = selected(frame, Selection(comparisons.DERIVE, where))
        assert found.table.sameSemantics(derived.where(where))
        expected = ["text_not_comparable"] * (where in comparisons.WARNED_OF)
        assert [each.code for each in found.warnings] == expected


def test_a_column_whose_words_all_come_first_gives_only_a_warning(spark):
    frame = spark.range(10_001, numPartitions=1).selectExpr("if(id < 10000, 'refused', '7') AS dose")
    warnings = selected(frame, Selection((), "dose > 3")).warnings
    assert [each.code for each in warnings] == ["text_not_comparable"]


def test_a_date_is_read_from_a_number_and_the_zone_is_named(spark):
    frame = spark.range(1).selectExpr("20240131 + id AS k", "20240229D + id AS x")
    given = Selection((("z", "day(to_timestamp(k, 'yyyyMMdd')) * 100 + day(to_date(x, 'yyyyMMdd'))"),))
    found = selected(frame, given)
    assert found.table.first()["z"] == 3129
    assert "`derive` z read times in" in found.notes[0]
