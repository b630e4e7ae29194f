import json
from datetime import date, datetime, timedelta, timezone

import deltalake
import pyarrow as pa
import pyarrow.csv
import pyarrow.orc
import pyarrow.parquet as pq
import pytest
from pyspark.errors import AnalysisException

import survtmle_spark
from survtmle_spark.engines.spark.reading import delta_input
from survtmle_spark.engines.spark.source import SparkSource
from survtmle_spark.errors import DataError, SurvtmleError
from survtmle_spark.io.locations import parse
from survtmle_spark.io.spark.transfer import collect
from tests.engines.spark.reading.inputs import open_input
from tests.reading import read

TABLE = pa.table({"a": [0, 1], "y": [0.5, 1.5], "g": ["007", "x y/%"]})


def rows(frame):
    return sorted((row.asDict() for row in frame.collect()), key=lambda row: row["a"])


def write_json(table, path):
    path.write_text("".join(json.dumps(row) + "\n" for row in table.to_pylist()))


@pytest.mark.parametrize(
    ("format", "write"), [("parquet", pq.write_table), ("orc", pyarrow.orc.write_table), ("json", write_json)]
)
def test_a_format_is_known_by_its_content(spark, tmp_path, format, write):
    path = tmp_path / "data [copy] {1}"
    write(TABLE, path)
    with open_input(spark, str(path)) as opened:
        assert rows(opened.table) == TABLE.to_pylist()
        assert opened.details == {"location": str(path), "format": format}


def test_parquet_files_are_named_by_a_pattern_and_keep_their_row_numbers(spark, tmp_path):
    pq.write_table(TABLE, tmp_path / "a.parquet")
    (tmp_path / "a.csv").write_text("a\n1\n")
    with pytest.raises(DataError, match="several formats"), open_input(spark, tmp_path):
        pass
    with open_input(spark, tmp_path / "*.parquet") as opened:
        assert [row[0] for row in opened.table.select("_metadata.row_index").collect()] == [0, 1]


def test_a_stray_word_in_json_is_named_and_dates_are_dates(spark, tmp_path):
    path = tmp_path / "a.jsonl"
    path.write_text('{"a": 1, "y": 2.5, "d": "2024-01-31"}\n{"a": "NA", "y": "oops"}\n')
    with open_input(spark, path, ["a", "d"]) as opened:
        assert opened.table.select("a", "d").collect() == [(1, date(2024, 1, 31)), (None, None)]
    with pytest.raises(DataError, match=r"'y' looks numeric.*'oops'"), open_input(spark, path, ["y"]):
        pass


def test_delta_without_the_connector_is_one_snapshot_without_deleted_rows(spark, tmp_path):
    path = tmp_path / "t {1}"
    deltalake.write_deltalake(path, TABLE.set_column(1, "y", [[9.0, 9.0]]), partition_by=["g"])
    deltalake.write_deltalake(path, TABLE, mode="overwrite")
    with open_input(spark, path) as opened:
        deltalake.write_deltalake(path, TABLE, mode="append")
        assert rows(opened.table) == TABLE.to_pylist()
        assert opened.details["delta_version"] == 1
    for part, format in ((path, "parquet"), (path / "g=007", None), (path / "*" / "*.parquet", None)):
        with pytest.raises(SurvtmleError, match="Delta table"), open_input(spark, part, format=format):
            pass


def test_delta_that_needs_the_connector_is_refused(spark, tmp_path):
    deltalake.write_deltalake(tmp_path, TABLE, configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(DataError, match=r"columnMapping.*Delta connector"), open_input(spark, tmp_path):
        pass


def test_a_catalog_name_is_never_sql(spark):
    spark.range(2).createOrReplaceTempView("io_people")
    with open_input(spark, "table:io_people") as opened:
        assert opened.table.columns == ["id"] and "is a view" in opened.notes[0]
    with pytest.raises(DataError, match="Did you mean 'io_people'"), open_input(spark, "table:io_peopel"):
        pass
    with pytest.raises(DataError, match="not in Spark's catalog"), open_input(spark, "table:io_people id"):
        pass


@pytest.mark.parametrize(
    ("files", "name", "message"),
    [
        ({"flights.csv": b"a\n"}, "flihgts.csv", "does not exist. Did you mean 'flights.csv'"),
        ({"a.csv": b""}, "a.csv", "is empty"),
        ({"a.csv": b"a\n1\n", "old/a.csv": b"a\n1\n"}, "", "subfolders that are not partitions"),
        ({"_a.csv": b"a\n1\n"}, "_a.csv", "Spark ignores"),
        ({"a.parquet": b"a,y\n1,2\n3,4\n5,6\n"}, "a.parquet", "not a Parquet file|Could not read footer"),
        ({"a.json": b'{"a": 1}\n{"a": \n'}, "a.json", "one JSON object"),
        ({"a.csv.gz": b"\x1f\x8b\x08\x00"}, "a.csv.gz", "cannot be unpacked"),
        ({"a.xls": b"\xd0\xcf\x11\xe0\xa1\xb1"}, "a.xls", "is a spreadsheet"),
        ({"a.bin": bytes(range(9)) * 50}, "a.bin", "is not utf-8 text"),
        ({"a.sav": bytes(range(9)) * 50}, "a.sav", "is an SPSS file"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(spark, tmp_path, files, name, message):
    for file, content in files.items():
        (tmp_path / file).parent.mkdir(exist_ok=True)
        (tmp_path / file).write_bytes(content)
    with pytest.raises(DataError, match=message), open_input(spark, tmp_path / name):
        pass


def test_nanosecond_timestamps_from_pandas_are_timestamps(spark, tmp_path):
    moment = datetime(2024, 3, 10, 2, 30, 0, 123456)
    times = {"naive.at": pa.timestamp("ns"), "utc": pa.timestamp("ns", "UTC")}
    pq.write_table(pa.table({name: pa.array([moment], kind) for name, kind in times.items()}), tmp_path / "a")
    with pytest.raises(DataError, match="nanosAsLong"), open_input(spark, tmp_path):
        pass
    spark.conf.set("spark.sql.legacy.parquet.nanosAsLong", "true")  # as job_session does
    try:
        with open_input(spark, tmp_path) as opened:
            read = collect(opened.table).to_pylist()
    finally:
        spark.conf.unset("spark.sql.legacy.parquet.nanosAsLong")
    assert read == [{"naive.at": moment, "utc": moment.replace(tzinfo=timezone.utc)}]


def test_the_demo_has_all_flights_numbered_from_zero(spark):
    with open_input(spark, "demo:flights") as opened:
        numbered = opened.table.selectExpr("arr_delay", "time_hour", "monotonically_increasing_id() AS place")
        counts = numbered.selectExpr("count(time_hour)", "count(arr_delay)", "max(place)").collect()
    assert counts == [(336_776, 327_346, 336_775)]


PLACES = {"city": ["Zürich", "", "a/b %41"], "zip": ["00501", "10001", "10001"]}
WRITERS = {
    "parquet": pq.write_table,
    "csv": pyarrow.csv.write_csv,
    "json": write_json,
    "orc": pyarrow.orc.write_table,
}


@pytest.mark.parametrize("format", [*WRITERS, "delta"])
def test_partitions_keep_their_accents_zeros_and_gaps(spark, tmp_path, format):
    if format == "delta":
        deltalake.write_deltalake(
            tmp_path, pa.table({"a": [0, 1, 2], **PLACES}), partition_by=["city", "zip"]
        )
    else:
        for a, folder in enumerate(
            ["city=Z%C3%BCrich/zip=00501", "city=/zip=10001", "city=a%2Fb %2541/zip=10001"]
        ):
            (tmp_path / folder).mkdir(parents=True)
            WRITERS[format](pa.table({"a": [a], "y": [1.5]}), tmp_path / folder / f"part.{format}")
    with open_input(spark, tmp_path, ["a"], labels=["city", "zip"]) as opened:
        found = sorted(map(tuple, opened.table.select("a", "city", "zip").collect()))
    assert found == [(0, "Zürich", "00501"), (1, None, "10001"), (2, "a/b %41", "10001")]


def test_plain_partitions_under_a_pattern_are_left_to_spark_which_can_skip_them(spark, tmp_path):
    pq.write_to_dataset(TABLE.drop(["g"]), tmp_path, partition_cols=["a"])
    with open_input(spark, tmp_path / "*" / "*.parquet") as opened:
        assert opened.table.select("a", "_metadata.row_index").where("a = 1").collect() == [(1, 0)]


def test_a_delta_partition_has_the_value_in_the_log(spark, tmp_path):
    deltalake.write_deltalake(tmp_path, TABLE.slice(0, 1), partition_by=["g"])
    (commit,) = tmp_path.glob("_delta_log/*.json")
    commit.write_text(commit.read_text().replace("g=007/", "Xy/"))  # as with delta.randomizeFilePrefixes
    (tmp_path / "g=007").rename(tmp_path / "Xy")
    with open_input(spark, tmp_path) as opened:
        assert rows(opened.table) == TABLE.slice(0, 1).to_pylist()


def test_each_parquet_file_is_read_by_its_own_schema(spark, tmp_path):
    moment = datetime(2024, 3, 10, 2, 30)
    files = [
        {
            "a": pa.array([0], pa.int32()),
            "t": pa.array([moment], pa.timestamp("ns")),
            "s": pa.nulls(1),
            "k": [1],
        },
        {"a": [1], "t": pa.array([moment], pa.timestamp("us")), "s": ["x"], "k": ["one"]},
        {"later": [True], "a": [2.5], "t": pa.array([moment], pa.timestamp("ms"))},
    ]
    for day, columns in enumerate(files):
        (tmp_path / f"day={day}").mkdir()
        pq.write_table(pa.table(columns), tmp_path / f"day={day}/part.parquet")
    spark.conf.set("spark.sql.legacy.parquet.nanosAsLong", "true")
    try:
        with open_input(spark, tmp_path) as opened:
            read = collect(opened.table).sort_by("a").to_pydict()
        with (
            pytest.raises(DataError, match=r"'k' is bigint in .*day=0.* but string in .*day=1"),
            open_input(spark, tmp_path, ["k"]),
        ):
            pass
    finally:
        spark.conf.unset("spark.sql.legacy.parquet.nanosAsLong")
    assert read == {
        "a": [0, 1, 2.5],
        "t": [moment] * 3,
        "s": [None, "x", None],
        "k": ["1", "one", None],
        "day": [0, 1, 2],
        "later": [None, None, True],
    }


def test_a_table_that_gains_a_partition_is_refused_unless_where_rules_it_out(spark, monkeypatch):
    day = "SELECT id % 2 AS a, id / 7 AS y, {} AS day FROM range(0, 60, 1, 1)"
    spark.sql(f"CREATE TABLE io_growing USING parquet PARTITIONED BY (day) AS {day.format(0)}")
    count = SparkSource.count

    def count_then_write(*arguments):
        cells = count(*arguments)
        spark.sql(f"INSERT INTO io_growing {day.format(1)}")
        return cells

    monkeypatch.setattr(SparkSource, "count", count_then_write)
    with pytest.raises(DataError, match="changed during the run"):
        survtmle_spark.draw_sample("table:io_growing", exposure="a", outcome="y")
    assert (
        len(survtmle_spark.draw_sample(spark.table("io_growing"), exposure="a", outcome="y", where="day = 0"))
        == 60
    )


def test_a_table_whose_catalog_refuses_time_travel_is_read_with_a_warning(spark, monkeypatch):
    def refuse(*_):
        raise AnalysisException("[COLUMN_MASKS_FEATURE_NOT_SUPPORTED.TIME_TRAVEL] Not supported.")

    monkeypatch.setattr(delta_input.delta, "has_connector", lambda _: True)
    monkeypatch.setattr(delta_input.delta, "snapshot", refuse)
    spark.range(2).createOrReplaceTempView("io_masked")
    opened = delta_input.open_delta(spark, parse("table:io_masked"))
    assert (opened.table.count(), opened.details, opened.steady) == (2, {}, False)
    assert [each.code for each in opened.warnings] == ["version_not_pinned"]


def test_durations_survive_parquet_in_both_directions(spark, tmp_path):
    span = timedelta(days=2, seconds=1)
    table = pa.table({unit: pa.array([span], pa.duration(unit)) for unit in ("s", "ms", "us", "ns")})
    pq.write_table(table, tmp_path / "a.parquet")
    with open_input(spark, tmp_path, table.column_names) as opened:
        assert opened.table.collect() == [(span,) * 4]
        opened.table.write.parquet(str(tmp_path / "back"))
    assert read("embedded", tmp_path / "back")[0] == read("spark", table.to_pandas())[0] == [(span,) * 4]
