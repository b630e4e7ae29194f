"""`derive` and `where` without Spark. test_against_spark.py compares their values with Spark's."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, time, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from survtmle_spark import DataError
from survtmle_spark.engines.embedded.scan import TableScan
from survtmle_spark.engines.request import NeedsSparkError
from survtmle_spark.engines.sql.selection import compile_selection
from survtmle_spark.table.plan import Selection
from tests.engines.sql import comparisons
from tests.reading import read
from tests.tables import confounded, row_of

TABLE = pa.table({"x": [1.5, None, -2.5], "a.b": [1, 2, 3], "b": ["it's", "no", None]})
LEVELS = pa.table({"k": pd.Categorical(["high", "low", None, "mid"], ["low", "mid", "high"], ordered=True)})


def compiled(table, derive=(), where=None, **options):
    return compile_selection(table.schema, Selection(tuple(derive), where), **options)


def values(table, expression, **options):
    return compiled(table, [("z", expression)], **options).apply(table)["z"].to_pylist()


def noon_in(zone):
    return pa.array([datetime(2026, 7, 1, 12, tzinfo=timezone.utc)], pa.timestamp("ns", zone))


def test_derived_columns_build_on_one_another_and_where_sees_them():
    selection = compiled(TABLE, [("z", "`a.b` * 2"), ("z", "Z + 1"), ("X", "z * z")], "x > 9")
    found = selection.apply(TABLE)
    assert found.to_pydict() == {"X": [25, 49], "a.b": [2, 3], "b": ["no", None], "z": [5, 7]}
    assert found.schema == selection.schema


def test_a_pass_reads_only_what_it_wants_and_what_where_needs():
    selection = compiled(TABLE, [("n", "length(b)"), ("z", "`a.b` * 2"), ("x", "x + 1")], "z > 2")
    assert (selection.reads([]), selection.reads(["x"])) == (["a.b"], ["x", "a.b"])
    assert selection.apply(TABLE.select(["x", "a.b"]), ["x"]).to_pydict() == {"x": [None, -1.5]}
    assert selection.apply(TABLE.select(["a.b"]), []).num_rows == 2


def test_a_condition_that_is_null_leaves_the_row_out():
    assert compiled(TABLE, where="not x > 0").evaluate(TABLE)[1].to_pylist() == [False, False, True]


def test_a_constant_fills_a_batch_that_has_no_columns():
    assert compiled(TABLE, [("z", "7")]).apply(TABLE.select([]), ["z"])["z"].to_pylist() == [7, 7, 7]


def test_threads_share_one_selection_and_rows_keep_their_order():
    table = pa.table({"i": np.arange(400_000)})
    selection = compiled(table, [("z", "i * 2")], "i % 2 = 0")
    with ThreadPoolExecutor(4) as pool:
        parts = pool.map(selection.apply, [table.slice(at, 25_000) for at in range(0, 400_000, 25_000)])
    np.testing.assert_array_equal(pa.concat_tables(parts)["z"], np.arange(0, 800_000, 4))


def test_integers_keep_their_digits_and_do_not_wrap():
    assert values(TABLE, "9007199254740992 + nullif(`a.b`, 2)") == [2**53 + 1, None, 2**53 + 3]
    assert values(pa.table({"k": pa.array([100], pa.int8())}), "k * k") == [10_000]
    assert values(pa.table({"k": pa.array([2**64 - 1], pa.uint64())}), "k - 1") == [2**64 - 2]
    with pytest.raises(DataError, match=r"`derive` z.*Overflow"):
        values(pa.table({"k": [2**62]}), "k * 4")


def test_half_precision_is_a_number():
    halves = pa.table({"h": pa.array(np.array([0.5, 2, 0], np.float16), mask=np.array([False, False, True]))})
    assert values(halves, "h > 1") == [False, True, None]


def test_isnan_finds_a_nan_of_pandas_and_no_other_null():
    assert values(TABLE, "isnan(x)") == [False, False, False]
    assert values(TABLE, "isnan(x)", nan_as_null=["x"]) == [False, True, False]
    assert values(TABLE, "nanvl(x, 0)", nan_as_null=["x"]) == [1.5, 0, -2.5]


def test_an_ordered_category_is_ranked_in_its_own_order():
    assert values(LEVELS, "k >= 'mid'") == [True, False, None, True]
    assert (
        values(LEVELS, "'high' > k")
        == values(LEVELS, "k between 'low' and 'mid'")
        == [False, True, None, True]
    )
    assert "order of its categories" in compiled(LEVELS, where="k > 'low'").notes[0]


def test_a_derived_column_keeps_the_order_of_a_category_or_is_not_ranked():
    copied = compiled(LEVELS, [("c", "k"), ("k", "'low'"), ("d", "(c)")], "d >= 'mid'")
    assert copied.apply(LEVELS)["d"].to_pylist() == ["high", "mid"]
    filled = [("c", "coalesce(k, 'low')"), ("d", "c")]
    assert compiled(LEVELS, filled, "d = 'low'").apply(LEVELS)["d"].to_pylist() == ["low", "low"]
    with pytest.raises(DataError, match="'d' has lost the order"):
        compiled(LEVELS, filled, "d >= 'mid'")
    assert values(LEVELS, "coalesce(k >= 'mid', false)") == [True, False, False, True]


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("k > 'mdi'", "no level 'mdi'. Did you mean 'mid'"),
        ("k > k", "ordered"),
        ("least(k, 'mid')", "ordered"),
        ("coalesce(k, 'low') >= 'mid'", "lost the order"),
        ("if(k = 'low', 'mid', k) between 'low' and 'mid'", "lost the order"),
        ("'mid' < case when true then lower(k) end", "lost the order"),
        ("greatest(nvl(k, 'low'), 'mid')", "ordered"),
    ],
)
def test_an_ordered_category_is_never_ranked_by_the_alphabet(expression, message):
    with pytest.raises(DataError, match=message):
        values(LEVELS, expression)


@pytest.mark.parametrize(
    ("zone", "hour"),
    [
        ("America/New_York", 8),
        ("+02:00", 14),
        pytest.param("+05:30", 17, marks=pytest.mark.once),  # DuckDB 1 has no such zone, and says so
        (None, 12),
    ],
)
def test_a_time_is_read_in_its_columns_zone(zone, hour):
    table = pa.table({"t": noon_in(zone)})
    assert values(table, "hour(t)") == [hour]
    assert [(zone or "UTC") in note for note in compiled(table, where="hour(t) > 0").notes] == [True]


def test_the_note_names_utc_for_the_timestamps_that_spark_wrote(tmp_path):
    pq.write_table(pa.table({"t": noon_in("UTC")}), tmp_path / "t", use_deprecated_int96_timestamps=True)
    table = pq.read_table(tmp_path / "t")
    assert "read times in UTC" in compiled(table, where="hour(t) > 0").notes[0]
    assert compiled(TABLE, where="x > 0").notes == ()


@pytest.mark.parametrize("type", [pa.time32("s"), pa.time64("us"), pa.time64("ns")], ids=str)
def test_a_time_of_day_has_its_fields_and_is_compared_as_a_time(type):
    table = pa.table({"t": pa.array([time(8, 30, 15), time(17), None], type)})
    assert values(table, "hour(t) * 3600 + minute(t) * 60 + second(t)") == [30_615, 61_200, None]
    assert values(table, "t between '9:00' and '17:00'") == [False, True, None]
    assert values(table, "concat(date_format(t, 'HH'), ' ', t)") == ["08 08:30:15", "17 17:00:00", None]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("date(to_timestamp(20240131, 'yyyyMMdd'))", date(2024, 1, 31)),
        ("to_date(20240131e0, 'yyyyMMdd')", date(2024, 1, 31)),  # as pandas holds integers with gaps
        ("to_date(1012024, 'MMddyyyy')", date(2024, 1, 1)),
        ("to_date(240131, 'yyyyMMdd')", None),
        ("unix_timestamp(130, 'HHmm')", 5_400),
        ("unix_timestamp('08:30', 'H:mm')", 30_600),
        ("hour(to_timestamp(3600, 'yyyy-MM-dd HH:mm:ss'))", 1),  # no number has that form, so it is seconds
        ("hour('08:30')", 8),
        ("hour('2024-01-31T10:00:00+02:00')", 8),
    ],
)
def test_times_are_read_from_digits_and_text(expression, expected):
    assert values(TABLE, expression)[0] == expected


@pytest.mark.parametrize(
    ("where", "codes"),
    [
        ("levenshtein(b, 'a') > 1", ["function_not_compared"]),
        ("hour(t) = hour(u)", ["mixed_time_zones"]),
        (r"b rlike '\d'", ["lost_backslash"]),
        (r"b rlike '\\d' and b rlike r'\d' and abs(hour(t)) > 0", []),
    ],
)
def test_a_doubtful_expression_is_warned_of(where, codes):
    table = pa.table({"b": ["x"], "t": noon_in("UTC"), "u": noon_in("Asia/Tokyo")})
    assert [each.code for each in compiled(table, where=where).warnings] == codes


def test_names_and_texts_stay_data():
    table = pa.table({'"); drop #0 --': ["'; #1 --"]})
    assert values(table, r"""concat(`"); drop #0 --`, '\' #0')""") == ["'; #1 --' #0"]


@pytest.mark.parametrize(
    ("where", "message", "needs_spark"),
    [
        ("xx > 0", "there is no column 'xx'. Did you mean 'x'", False),
        ("a.b > 0", "put backticks around a name that has a dot", False),
        ("x + 1", "must be a condition", False),
        ("0 < x < 1", "does not chain comparisons", False),
        ("x >", "cannot evaluate 'x >'", True),
        ("x > avg(x)", "a window or an aggregate", True),
        ("x in (select 1)", "a window or an aggregate", True),
        ("hash(b) > 0", "the function hash has no translation", True),
        ("datediff(b) > 0", "the function datediff has no translation", True),
        ("if(x = 'NA')", "the function if has no translation", True),
        ("rand() < 0.5", "the function rand has no translation", True),
        ("b rlike 'a(?=b)'", "without Spark", True),
        ("b rlike '[a-z&&[^b]]'", "in a regular expression has no translation", True),
    ],
)
def test_a_condition_that_cannot_be_evaluated_is_refused(where, message, needs_spark):
    with pytest.raises(DataError, match=f"`where`.*{message}") as refusal:
        compiled(TABLE, where=where)
    assert isinstance(refusal.value, NeedsSparkError) == needs_spark


def test_a_job_with_no_expression_loads_no_sql_library():
    program = (
        "import sys, pandas, pyarrow; from tests.reading import read;"
        "read('embedded', pyarrow.table({'a': [1]})); read('embedded', pandas.DataFrame({'a': [1]}));"
        "sys.exit(bool({'duckdb', 'sqlglot'} & set(sys.modules)))"
    )
    root = Path(__file__).parents[3]
    assert subprocess.run([sys.executable, "-c", program], cwd=root, check=False).returncode == 0


def comparing(where):
    table = comparisons.TABLE
    return compile_selection(table.schema, Selection(comparisons.DERIVE, where), TableScan(table).pieces)


@pytest.mark.parametrize(("where", "message"), comparisons.REFUSED.items())
def test_text_that_is_no_number_or_date_is_not_compared_with_one(where, message):
    with pytest.raises(DataError, match=f"`where`: .*{message}"):
        comparing(where)


@pytest.mark.parametrize("where", comparisons.WARNED_OF + comparisons.SOUND)
def test_a_comparison_that_may_be_meant_runs(where):
    expected = ["text_not_comparable"] if where in comparisons.WARNED_OF else []
    assert [each.code for each in comparing(where).warnings] == expected


@pytest.mark.parametrize("file", [None, "table.parquet", "table.csv"])
def test_a_run_checks_the_text_of_its_table(file, tmp_path):
    table = confounded(50)
    table.to_parquet(tmp_path / "table.parquet")
    table.to_csv(tmp_path / "table.csv", index=False)
    with pytest.raises(DataError, match="`derive` z: 1 is compared with region, text such as"):
        row_of(tmp_path / file if file else table, derive="z=region > 1", engine="embedded")


@pytest.mark.parametrize("words", [3, 10_000])
def test_a_column_whose_words_all_come_first_is_still_compared_with_a_number(words, tmp_path):
    pq.write_table(pa.table({"dose": ["refused"] * words}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"dose": ["1", "7"]}), tmp_path / "b.parquet")
    rows, table = read("embedded", tmp_path, where="dose > 3")
    assert rows == [("7",)]
    assert [each.code for each in table.warnings] == ["text_not_comparable"]
