"""The rows read are the table's: all of them, once, from one version."""

import gzip
from datetime import date, datetime
from functools import partial

import deltalake
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from survtmle_spark import DataError
from survtmle_spark.engines.embedded.reading import columnar, json_lines
from survtmle_spark.engines.opening import opened
from tests import reading
from tests.reading import request, rows_in

read = partial(reading.read, "embedded")
TABLE = pa.table({"y": [1.5, 2.5, None], "city": ["Zürich", "a/b %", None]})
ROWS = [(1.5, "Zürich"), (2.5, "a/b %"), (None, None)]


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


def test_files_may_differ_in_columns_types_and_units_of_time(tmp_path):
    moment, far = datetime(2024, 3, 10, 2, 30), datetime(9999, 12, 31)
    write(
        tmp_path / "1.parquet",
        at=pa.array([moment], pa.timestamp("ns")),
        n=pa.array([1], pa.int8()),
        t=[None],
    )
    write(tmp_path / "2.parquet", N=[2.5], t=["x"], at=pa.array([moment], pa.timestamp("us")), later=[True])
    write(tmp_path / "3.parquet", at=pa.array([far], pa.timestamp("ms")))
    rows, _ = read(tmp_path, derive={"at": "cast(at AS date)"})
    assert rows == [
        (moment.date(), 1, None, None),
        (moment.date(), 2.5, "x", True),
        (far.date(), None, None, None),
    ]


def test_a_column_of_numbers_in_one_file_and_text_in_another_is_refused(tmp_path):
    write(tmp_path / "1.parquet", y=[1])
    write(tmp_path / "2.parquet", y=["one"])
    with pytest.raises(DataError, match=r"'y' is int64 in .*1.parquet, but string in .*2.parquet"):
        read(tmp_path)


@pytest.mark.parametrize("ending", ["parquet", "csv", "jsonl"])
def test_partitions_have_their_true_values(tmp_path, ending):
    writers = {"parquet": {}, "csv": {"index": False}, "jsonl": {"orient": "records", "lines": True}}
    for y, city in enumerate(["", "Bern", "Z%C3%BCrich", "__HIVE_DEFAULT_PARTITION__"]):
        (folder := tmp_path / "day=2024-01-31" / f"city={city}").mkdir(parents=True)
        getattr(pd.DataFrame({"y": [y]}), f"to_{ending.replace('jsonl', 'json')}")(
            folder / f"a.{ending}", **writers[ending]
        )
    rows, _ = read(tmp_path, ["y"], where="city IS NULL OR city != 'Zürich'")
    assert rows == [
        (0, date(2024, 1, 31), None),
        (1, date(2024, 1, 31), "Bern"),
        (3, date(2024, 1, 31), None),
    ]


def test_a_loose_file_beside_partitions_is_not_dropped(tmp_path):
    write(tmp_path / "history.parquet", y=[1])
    write(tmp_path / "day=2024-01-01" / "part.parquet", y=[2])
    with pytest.raises(DataError, match="not partitioned alike"):
        read(tmp_path)


def test_delta_is_one_version_without_its_deleted_rows(tmp_path):
    path = tmp_path / "lake" / "region=eu"
    deltalake.write_deltalake(path, TABLE.set_column(0, "y", [[9.0] * 3]), partition_by=["city"])
    deltalake.write_deltalake(path, TABLE, mode="overwrite")
    with opened(request("embedded", path)) as table:
        deltalake.write_deltalake(path, TABLE, mode="append")
        assert set(rows := rows_in(table.source)) == set(ROWS) and len(rows) == 3
        assert table.details["delta_version"] == 1
    for around in (tmp_path / "lake", tmp_path / "lake" / "*", path / "*" / "*.parquet"):
        with pytest.raises(DataError, match="Delta table"):
            read(around)


def test_delta_whose_files_alone_are_not_the_table_is_left_to_spark(tmp_path):
    deltalake.write_deltalake(tmp_path, TABLE, configuration={"delta.columnMapping.mode": "name"})
    # deltalake 1.5 stores the property and leaves the protocol at version 1, under which it has no effect.
    (commit,) = tmp_path.glob("_delta_log/*.json")
    old, new = '"minReaderVersion":1,"minWriterVersion":2', '"minReaderVersion":2,"minWriterVersion":5'
    commit.write_text(commit.read_text().replace(old, new))
    with pytest.raises(DataError, match=r"columnMapping.*Delta connector"):
        read(tmp_path)


@pytest.mark.parametrize("change", [lambda path: path.unlink(), lambda path: write(path, y=[3, 4, 5])])
def test_a_new_file_is_left_out_and_a_changed_one_is_refused(tmp_path, change):
    write(tmp_path / "1.parquet", y=[1, 2])
    with opened(request("embedded", tmp_path)) as table:
        write(tmp_path / "2.parquet", y=[9])
        assert rows_in(table.source) == [(1,), (2,)]
        change(tmp_path / "1.parquet")
        with pytest.raises(DataError, match="changed or was removed during the run"):
            rows_in(table.source)


def test_a_row_group_too_large_to_hold_is_read_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(columnar, "_MOST_VALUES", 2)
    pq.write_table(TABLE, tmp_path / "a.parquet")
    assert read(tmp_path)[0] == ROWS


def test_categories_of_numbers_stay_categories_in_parquet_and_feather(tmp_path):
    frame = pd.DataFrame({"store": pd.Categorical([7, 3, 7]), "y": [1, 2, 3]})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_feather(tmp_path / "a.feather", chunksize=2)
    for name in ("a.parquet", "a.feather"):
        rows, table = read(tmp_path / name, where="store > 5")
        assert (rows, table.source.typed_as_categories()) == ([(7, 1), (7, 3)], {"store"})


def test_json_of_several_types_is_typed_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(json_lines, "BLOCK_CHARACTERS", 1)
    lines = [
        '{"y": 1, "day": "2024-01-31", "id": 18446744073709551615}',
        "",
        '{"y": 2.5, "day": null, "id": 2}',
        '{"y": "NA", "day": " 2024-02-01", "id": 3}',
    ]
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress("\r\n".join(lines).encode("utf-8-sig")))
    rows, _ = read(tmp_path / "a.jsonl.gz", ["y", "day"], labels=["id"])
    assert rows == [
        (1, date(2024, 1, 31), 2**64 - 1),
        (2.5, None, 2),
        (None, date(2024, 2, 1), 3),
    ]


def test_a_json_array_over_many_lines_is_read(tmp_path):
    TABLE.to_pandas().to_json(tmp_path / "a.json", orient="records", indent=2)
    assert read(tmp_path / "a.json", ["y", "city"])[0] == ROWS


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.parquet", b"y\n1\n2\n3\n4\n5\n", "cannot be read as Parquet"),
        ("a.feather", b"y\n1\n2\n3\n4\n5\n", "cannot be read as Feather"),
        ("a.jsonl", b'{"y": 1}\n{"y": \n', "Line 2 of .* one JSON object"),
        ("a.jsonl", b'{"y": 1, "y": 2}\n', "has 'y' twice"),
        ("a.csv.gz", gzip.compress(b"y\n" + b"1\n" * 99)[:-9], "cannot be unpacked"),
        ("a.sas7bdat", b"\0" * 99, "is a SAS file"),
        ("a.orc", b"ORC\0", "Only Spark reads ORC"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=message):
        read(tmp_path / name, ["y"])
