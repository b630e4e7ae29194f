"""Dates and times in text and in the names of folders, on both engines."""

import csv
import json
from datetime import date, datetime

import pandas as pd
import pytest

from survtmle_spark import DataError
from tests.reading import read

DAYS = [date(2024, 6, 2), date(1999, 12, 31)]
DAY_FORMATS = [
    *("%Y/%m/%d", "%Y.%m.%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m-%d-%y", "%d %b %Y", "%d-%b-%y"),
    *("%d%b%Y", "%B %d, %Y", "%A, %d %B %Y", "%Y-%b-%d"),
]
TIMES = [datetime(2024, 6, 2, 0, 5), datetime(1999, 12, 31, 21, 30), datetime(2024, 1, 9, 12)]
TIME_FORMATS = ["%Y/%m/%d %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d%b%Y:%H:%M:%S", "%b %d, %Y, %I:%M%p"]


def write(path, columns):
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if path.suffix == ".xlsx":
        pd.DataFrame(rows).to_excel(path, index=False)
    elif path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    else:
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([columns, *(row.values() for row in rows)])
    return path


def spellings(moments, formats):
    columns = {f"d{at}": [each.strftime(format) for each in moments] for at, format in enumerate(formats)}
    unpadded = {
        f"{name}u": [each.replace("/0", "/").replace(" 0", " ").lstrip("0") for each in column]
        for name, column in columns.items()
    }
    return columns | unpadded


@pytest.mark.parametrize("ending", ["csv", "jsonl", "xlsx"])
def test_dates_are_read_however_they_are_written(tmp_path, ending):
    if ending == "xlsx":
        pytest.importorskip("openpyxl")
    columns = spellings(DAYS, DAY_FORMATS) | {"nth": ["June 2nd, 2024", "31st DECEMBER 1999"]}
    rows, _ = read("embedded", write(tmp_path / f"a.{ending}", columns), list(columns))
    assert rows == [(day,) * len(columns) for day in DAYS]


def test_times_are_read_on_either_clock(tmp_path):
    columns = spellings(TIMES, TIME_FORMATS)
    rows, _ = read("embedded", write(tmp_path / "a.csv", columns), list(columns))
    assert rows == [(time,) * len(columns) for time in TIMES]


@pytest.mark.parametrize("ending", ["csv", "jsonl"])
def test_both_engines_compare_them_as_dates(engine, tmp_path, ending):
    columns = {
        "day": ["2024/06/02", "10 Jul 2024", "#DIV/0!"],
        "at": ["6/2/2024 9:05 PM", "7/13/24 12:00 am", ""],
    }
    options = {"labels": ["day"], "where": "day >= '2024-06-02'", "derive": {"h": "hour(at)"}}
    rows, opened = read(engine, write(tmp_path / f"a.{ending}", columns), shown=["day", "h"], **options)
    assert rows == [(date(2024, 6, 2), 21), (date(2024, 7, 10), 0)]
    assert any("'at' is read as dates, month first" in note for note in opened.notes)


@pytest.mark.parametrize(
    "fields",
    [
        ["01/02/2024", "03/02/2024"],
        ["13/02/2024", "02/13/2024"],
        ["24/06/01", "24/06/13"],
        ["10-Jul-45"],
        ["2024/02/30"],
        ["2024/02/03 25:00"],
        ["2024-12-06", "13/06/2024"],  # a spreadsheet took 12/06/2024 for December
    ],
)
def test_a_real_doubt_is_refused(tmp_path, fields):
    with pytest.raises(DataError, match=r"in doubt.*to_date"):
        read("embedded", write(tmp_path / "a.csv", {"day": fields}), ["day"])


def test_dates_that_are_the_same_in_both_orders_are_not_in_doubt(tmp_path):
    path = write(tmp_path / "a.csv", {"day": ["01/01/2023", "01/01/2024"]})
    assert read("embedded", path, ["day"])[0] == [(date(2023, 1, 1),), (date(2024, 1, 1),)]


def test_a_stated_order_and_a_label_see_the_text_as_written(tmp_path):
    path = write(tmp_path / "a.csv", {"visit": ["01/02/2024"], "wave": ["2024/06/02"]})
    rows, _ = read("embedded", path, labels=["wave"], derive={"day": "to_date(visit, 'd/M/y')"})
    assert rows == [("01/02/2024", "2024/06/02", date(2024, 2, 1))]


@pytest.mark.parametrize("city", ["Bern", "Zürich"], ids=["parsed by Spark", "joined on"])
def test_timestamp_partitions_are_timestamps(engine, tmp_path, city):
    days = pd.date_range("2024-01-30", periods=4)
    table = pd.DataFrame({"y": range(4), "at": days, "zoned": days.tz_localize("Asia/Tokyo"), "city": city})
    table.to_parquet(tmp_path / "t", partition_cols=["at", "zoned", "city"])
    options = {"where": "at BETWEEN '2024-01-31' AND '2024-02-01'", "derive": {"s": "unix_seconds(zoned)"}}
    rows, _ = read(engine, tmp_path / "t", shown=["y", "s"], **options)
    assert sorted(rows) == [(y, table["zoned"][y].timestamp()) for y in (1, 2)]
    if engine == "embedded":  # Spark has only the session's zone
        assert read(engine, tmp_path / "t", where="zoned = '2024-01-31'", shown=["y"])[0] == [(1,)]
