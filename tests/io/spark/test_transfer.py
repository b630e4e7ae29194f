from datetime import date, datetime, timezone

import pyarrow as pa
import pytest

from survtmle_spark.io.spark.transfer import collect, collect_at_most, distribute

TABLE = pa.table(
    {
        "a.b": pa.array([2**62 + 1, None]),
        "text": ["é", None],
        "flag": [True, None],
        "day": [date(2024, 2, 29), None],
        "at": pa.array([datetime(2024, 1, 1, 12, tzinfo=timezone.utc), None], pa.timestamp("us", "UTC")),
    }
)


def test_rows_survive_the_round_trip(spark):
    assert collect(distribute(spark, TABLE)).equals(TABLE)


def test_no_rows_still_have_their_schema(spark):
    assert collect(distribute(spark, TABLE).where("false")).equals(TABLE.slice(0, 0))


@pytest.mark.parametrize(
    ("rows", "spread_by", "collected"), [(9_000, "id", 9_000), (9_000, None, 9_000), (50_000, "id", 10_000)]
)
def test_a_large_frame_comes_whole_or_is_cut_at_its_limit(spark, monkeypatch, rows, spread_by, collected):
    monkeypatch.setattr("survtmle_spark.io.spark.transfer._FEW_ROWS", 0)
    last_of_four = spark.range(-3 * rows, rows, numPartitions=4).where("id >= 0")
    found = collect_at_most(last_of_four, 10_000, spread_by=spread_by)
    assert (found.column_names, len(found), len(found["id"].unique())) == (["id"], collected, collected)
