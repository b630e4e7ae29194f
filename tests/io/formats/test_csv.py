"""CSV on both engines. Each file costs Spark a pass, so one file holds many cases."""

import csv
import gzip
import zipfile
from datetime import date

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from survtmle_spark.engines.embedded.reading import csv_input
from survtmle_spark.engines.spark.reading import csv_input as on_spark
from survtmle_spark.errors import DataError
from survtmle_spark.io import containers
from survtmle_spark.io.csv.options import CsvOptions
from tests.reading import read

CLEAN = 'città,y,note\nZürich €,1.5,"a, ""b"""\nNA,-1234.25,"two\nlines"\nGenève,NA,\n'
ROWS = [("Zürich €", 1.5, 'a, "b"'), ("NA", -1234.25, "two\nlines"), ("Genève", None, None)]
SPREADSHEET = (
    'Survey 2024;;\r\n;;\r\ncittà ; y;note\r\n Zürich € ; 1,5 ;"a, ""b"""\r\n;;\r\n\r\n'
    'NA;-1.234,25;"two\nlines"\nGenève;N/A;\r\n;;\r\n'
)
TABS = 'città\ty\tnote\nZürich €\t1.5\t"a, \\"b\\""\nNA\t"−1,234.25"\t"two\nlines"\nGene\u0300ve\tNULL\t'


COLUMNS = ("città", "y", "note")


@pytest.fixture
def as_if_large(monkeypatch):
    """Files are split between lines, and their start shows only the first of them."""
    monkeypatch.setattr(on_spark, "SPLIT_ABOVE_BYTES", 0)
    monkeypatch.setattr(csv_input, "BLOCK_CHARACTERS", 64)
    monkeypatch.setattr(containers, "HEAD_BYTES", 32)


@pytest.mark.parametrize(
    ("name", "content", "note"),
    [
        ("a.csv.gz", gzip.compress(CLEAN.encode("utf-8-sig")), "UTF-8, separated by commas, decimal point"),
        (
            "a.CSV",
            SPREADSHEET.encode("cp1252"),
            "CP1252, separated by semicolons, decimal comma, header on line 3",
        ),
        ("mac.csv", CLEAN.replace('"\n', '"\r').replace("e\n", "e\r")[:-1].encode() + b"\r" * 3, "UTF-8"),
        ("a.txt", TABS.encode("utf-16"), "UTF-16, separated by tabs"),
    ],
    ids=["gzip with a BOM", "European spreadsheet", "old Mac", "Unicode text"],
)
def test_a_file_saved_another_way_gives_the_same_rows(engine, tmp_path, name, content, note):
    (tmp_path / name).write_bytes(content)
    rows, opened = read(engine, tmp_path / name, COLUMNS)
    assert rows == ROWS
    assert note in opened.notes[0]


def test_a_zip_and_an_encoding_that_spark_lacks_are_converted(engine, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("data/a.csv", "都市,y\n東京,1\n".encode("shift_jis"))
        archive.writestr("__MACOSX/data/._a.csv", "x")
    assert read(engine, tmp_path / "a.zip", ["都市", "y"], csv=CsvOptions("shift_jis"))[0] == [("東京", 1)]


def test_used_columns_are_typed_and_others_may_hold_anything(engine, tmp_path):
    (tmp_path / "a.csv").write_text(
        "id,zip,ok,said,day,at,x.`y,price,unused\n"
        "9007199254740993,007,TRUE,Yes,2024-02-29,2024-01-01T10:00:00Z,1e3,$5,1\n"
        "2,7,false,NA,NA,2024-01-01,-inf,6,oops\n"
    )
    rows, opened = read(
        engine,
        tmp_path / "a.csv",
        columns=["ok", "said", "day"],
        labels=["id", "zip"],
        where="`x.``y` != 0 AND year(AT) = 2024 AND replace(price, '$', '') != ''",
    )
    assert opened.details["csv"]["types"]["at"] == "timestamp"
    assert [row[:5] + row[6:] for row in rows] == [
        (9007199254740993, "007", True, "Yes", date(2024, 2, 29), 1000.0, "$5", "1"),
        (2, "7", False, None, None, float("-inf"), "6", "oops"),
    ]


def test_every_faulty_column_is_named_even_on_the_last_line(engine, tmp_path, as_if_large):
    lines = "1,1.5,2024-01-01\n" * 300 + "oops,2.5,2024-02-30\n"
    (tmp_path / "a.csv").write_text("a,y,day\n" + lines)
    with pytest.raises(DataError, match=r"(?s)2 problems.*'a' looks numeric.*'oops'.*'2024-02-30'"):
        read(engine, tmp_path / "a.csv", ["a", "y", "day"])


def test_large_files_in_partition_folders_are_split_among_tasks(engine, tmp_path, as_if_large):
    for year in (2023, 2024):
        (tmp_path / f"year={year}").mkdir()
        (tmp_path / f"year={year}" / "a.csv").write_text(f'\ufeffa,note\n{year % 2},"5"""\n')
    rows, opened = read(engine, tmp_path, ["a", "year"])
    assert sorted(rows) == [(0, '5"', 2024), (1, '5"', 2023)]
    assert engine == "embedded" or opened.details["csv"]["split"]


def test_late_line_breaks_and_code_page_bytes_correct_the_first_guess(engine, tmp_path, as_if_large):
    (tmp_path / "a.csv").write_bytes(b"y,note\n" + b"1,a\n" * 20 + b'2,"caf\xe9\n3,b"\n')
    rows, opened = read(engine, tmp_path / "a.csv", ["y", "note"])
    assert rows == [(1, "a")] * 20 + [(2, "café\n3,b")]
    assert "Windows-1252 is assumed" in opened.notes[1]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ([b"g,y\na,1\nb,2\nc,3,4\nd\n"], "2 of the rows in '0.csv' have more or fewer, such as 'c,3,4'"),
        ([b"g,y\n1,a,1\n2,b,2\n"], "The header has 2 columns"),
        ([b"g,y\na,1\n", b"y,g\n2,b\n"], "'1.csv' does not have the header 'g', 'y'"),
        ([b"x," * 70 + b"g,y\n", b"x," * 70 + b"y,g\n"], "'1.csv' does not have the header"),
        ([b'y,g\n1,a\n2,"b\n3,c\n4,d\n'], "is not closed"),
        ([b"g,y\na,1\nb,2\nTotal,3\n"], "row of totals: 'Total,3'"),
        (["g,y\né,1\nè,2\n".encode() + b"\xe9,3\n"], "'g' holds characters that are not valid utf-8"),
    ],
)
def test_rows_that_do_not_form_a_table_are_refused(engine, tmp_path, files, message):
    for number, content in enumerate(files):
        (tmp_path / f"{number}.csv").write_bytes(content)
    with pytest.raises(DataError, match=message):
        read(engine, tmp_path, ["g", "y"])


def test_numbers_are_read_as_a_spreadsheet_means_them(engine, tmp_path):
    (tmp_path / "a.csv").write_text(
        'money,share,loss\n$5758.40,12.5%,(2622.4)\n"-$1,200.50",7 %,2622.4-\n$ (3.00),(0.5%),1e-3\nNA,,\'5\n'
    )
    rows, opened = read(engine, tmp_path / "a.csv", ["money", "share", "loss"])
    assert rows == [(5758.4, 0.125, -2622.4), (-1200.5, 0.07, -2622.4), (-3, -0.005, 0.001), (None, None, 5)]
    assert all("as a spreadsheet means them" in note for note in opened.notes[1:4])


def test_numbers_in_several_units_or_with_two_signs_are_refused(engine, tmp_path):
    (tmp_path / "a.csv").write_text("money,share,loss\n$5,5%,(-5)\n6 €,6,1\n")
    with pytest.raises(
        DataError, match=r"(?s)units: '\$', '€'.*units: '5%', '6'.*'loss' looks numeric.*\(-5\)"
    ):
        read(engine, tmp_path / "a.csv", ["money", "share", "loss"])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", 'zip,y,month\n00501,007,07\n10001,12,12\nNA,1,01\n="00544",3,08\n00501,4,02\n'),
        (
            "a.jsonl",
            '{"zip": "00501", "y": "007", "month": "07"}\n{"zip": 10001, "y": 12, "month": "12"}\n'
            '{"zip": "NA", "y": 1, "month": "01"}\n{"zip": "00544", "y": 3, "month": "08"}\n',
        ),
    ],
    ids=["csv", "json"],
)
def test_leading_zeros_mark_a_code_unless_the_column_must_be_a_number(engine, tmp_path, name, content):
    (tmp_path / name).write_text(content)
    options = {"quantities": ("y",), "where": "month > 6.5 OR y = 1", "shown": ["zip", "y"]}
    rows, opened = read(engine, tmp_path / name, ["zip", "y"], **options)
    assert rows == [("00501", 7), ("10001", 12), (None, 1), ("00544", 3)]
    assert [note for note in opened.notes if "leading zeros" in note] == [opened.notes[-1]]


def test_times_are_read_with_or_without_seconds_and_a_zone(engine, tmp_path):
    times = [
        "10:00",
        "10:00:00",
        "10:00:00.250",
        "10:00:00Z",
        "11:30:00+01:30",
        "05:00:00-0500",
        "10:00:00 UTC",
    ]
    (tmp_path / "a.csv").write_text("at,y\n" + "".join(f"2024-01-01T{each},1\n" for each in times))
    rows, _ = read(
        engine, tmp_path / "a.csv", ["y"], derive={"s": "unix_millis(cast(at AS timestamp))"}, shown=["s"]
    )
    assert [row[0] - 1_704_103_200_000 for row in rows[3:]] == [0] * 4
    assert [row[0] - rows[0][0] for row in rows[:3]] == [0, 0, 250]  # Spark takes these in the session's zone


TEXTS = st.text(st.sampled_from("ab ,;\"\n\r'é"), max_size=6).map(lambda text: f"x{text}x")


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(TEXTS, TEXTS), min_size=1, max_size=12),
    st.integers(1, 60),
    st.sampled_from(["\n", "\r\n"]),
)
def test_rows_survive_wherever_the_blocks_end(tmp_path, monkeypatch, rows, block, line_end):
    monkeypatch.setattr(csv_input, "BLOCK_CHARACTERS", block)
    with (tmp_path / "a.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator=line_end, quoting=csv.QUOTE_ALL).writerows([("g", "h"), *rows])
    assert read("embedded", tmp_path / "a.csv", ["g", "h"])[0] == rows


def test_two_stray_quotes_do_not_swallow_the_rows_between_them(tmp_path):
    (tmp_path / "a.csv").write_text('y,g,h\n1,"a,2\n3,b,4\n5,"c,6\n7,d,8\n')
    with pytest.raises(DataError, match="is not closed"):
        read("embedded", tmp_path / "a.csv", ["y", "h"])


def test_a_row_of_units_and_a_spreadsheets_errors_are_not_data(engine, tmp_path):
    (tmp_path / "a.csv").write_text("g,y,x\n,kg,(cm)\na,1,#DIV/0!\nb,#VALUE!,2\na,3,4\nb,5,6\n")
    (tmp_path / "~$a.csv").write_text("someone")
    rows, opened = read(engine, tmp_path, ["g", "y", "x"])
    assert rows == [("a", 1, None), ("b", None, 2), ("a", 3, 4), ("b", 5, 6)]
    assert "'kg', '(cm)' is taken for part of the header" in opened.notes[1]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("g,Before,,After\n,y,x,z", ["g", "y", "x", "z"]),
        ("g,Before,,After\n,y,x,y", ["g", "before_y", "x", "After y"]),
        ("g,y,x,z\n-,-,-,-", ["g", "y", "x", "z"]),
        (",pre,pre,post\n,y,x,z\ng,,,", ["g", "y", "x", "z"]),
        (",pre,pre,post\n,y,x,y\ng,,,", ["g", "pre_y", "pre_x", "post_y"]),
        (
            'g,y,x,z\nGroup?,How old?,How tall?,Why?\n{"id":"g"},{"id":"y"},{"id":"x"},{"id":"z"}',
            ["g", "y", "x", "z"],
        ),
    ],
)
def test_a_header_may_have_several_rows(tmp_path, header, names):
    (tmp_path / "a.csv").write_text(header + "\na,1,2,3\nb,4,5,6" * 2)
    assert read("embedded", tmp_path / "a.csv", names, shown=names)[0] == [("a", 1, 2, 3), ("b", 4, 5, 6)] * 2


@pytest.mark.parametrize("first", ["c,oops,1", "a,oops,oops"])
def test_a_faulty_first_row_is_not_taken_for_units(tmp_path, first):
    (tmp_path / "a.csv").write_text(f"g,y,x\n{first}" + "\na,1,2\nb,3,4" * 2)
    with pytest.raises(DataError, match="'y' looks numeric"):
        read("embedded", tmp_path / "a.csv", ["g", "y", "x"])
