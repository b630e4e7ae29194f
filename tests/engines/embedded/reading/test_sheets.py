"""Workbooks as people and programs save them."""

import re
import zipfile

import pandas as pd
import pytest

from survtmle_spark import DataError
from survtmle_spark.io.csv.options import CsvOptions
from tests.reading import read

openpyxl = pytest.importorskip("openpyxl")


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def with_results(path, results):
    """As a program saves formulas when it gives each a result."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    results = iter(results)
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, re.sub(rb"<v ?/>|<v></v>", lambda _: b"<v>%d</v>" % next(results), text))


@pytest.mark.parametrize("results", [None, [0, 0]], ids=["openpyxl", "XlsxWriter"])
def test_formulas_that_were_never_calculated_are_refused_if_used(tmp_path, results):
    path = workbook(tmp_path / "a.xlsx", [["x", "y"], [1, "=A2-1"], [2, "=A3-1"]])
    if results:
        with_results(path, results)
    with pytest.raises(DataError, match=r"formulas in 'y'.*never calculated"):
        read("embedded", path, ["x"], where="y > 0")
    assert read("embedded", path, ["x"], shown=["x"])[0] == [(1,), (2,)]


def test_formulas_give_their_saved_results(tmp_path):
    with_results(path := workbook(tmp_path / "a.xlsx", [["x", "y"], [1, "=A2-1"], [2, "=A3-1"]]), [0, 1])
    assert read("embedded", path, ["x", "y"])[0] == [(1, 0), (2, 1)]


def test_merged_cells_have_their_value_and_titles_stay_titles(tmp_path):
    rows = [["Survey"], ["store", "before", None], [None, "x", "y"], ["a", 1, 2], [None, 3], ["b", 4, 5]]
    path = workbook(tmp_path / "a.xlsx", rows, ["A1:C1", "A2:A3", "B2:C2", "A4:A5", "B5:C5"])
    assert read("embedded", path, ["store", "x", "before_y"])[0] == [("a", 1, 2), ("a", 3, 3), ("b", 4, 5)]


def test_a_table_with_an_index_and_a_header_of_two_levels_is_read_as_pandas_wrote_it(tmp_path):
    index = pd.MultiIndex.from_product([["n", "s"], [1, 2]], names=["region", "week"])
    columns = pd.MultiIndex.from_product([["pre", "post"], ["x", "y"]])
    pd.DataFrame([[4 * row + at for at in range(4)] for row in range(4)], index, columns).to_excel(
        tmp_path / "a.xlsx"
    )
    names = ["region", "week", "pre_y", "post_y"]
    rows, _ = read("embedded", tmp_path / "a.xlsx", names, shown=names)
    assert rows == [("n", 1, 1, 3), ("n", 2, 5, 7), ("s", 1, 9, 11), ("s", 2, 13, 15)]


def test_merged_cells_of_an_opendocument_sheet_have_their_value(tmp_path):
    def cell(text, spans=""):
        return (
            f'<table:table-cell office:value-type="string" {spans}><text:p>{text}</text:p></table:table-cell>'
        )

    rows = [
        cell("g") + cell("y"),
        cell("a", 'table:number-rows-spanned="2"') + cell(1),
        "<table:covered-table-cell/>" + cell(2),
    ]
    prefixes = " ".join(
        f'xmlns:{each}="urn:oasis:names:tc:opendocument:xmlns:{each}:1.0"'
        for each in ("office", "table", "text")
    )
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {prefixes}><table:table table:name="s">{table}</table:table>'
            "</office:document-content>",
        )
    assert read("embedded", tmp_path / "a.ods", ["g", "y"])[0] == [("a", 1), ("a", 2)]


@pytest.mark.parametrize(
    ("other", "decimal", "value", "codes"),
    [
        ("12", None, 5.197, ["decimal_mark_assumed"]),
        ("12", ",", 5197, []),
        ("12", ".", 5.197, []),
        ("0,5", None, 5197, []),
        ("0.5", None, 5.197, []),
    ],
)
def test_only_text_shows_the_decimal_mark_of_text(tmp_path, other, decimal, value, codes):
    path = workbook(tmp_path / "a.xlsx", [["x", "y"], [1.234, "5.197"], [0.5, other], [1, 2.5]])
    rows, opened = read("embedded", path, ["x", "y"], csv=CsvOptions(decimal=decimal))
    assert (rows[0], rows[2]) == ((1.234, value), (1, 2.5))
    assert [each.code for each in opened.warnings] == codes


def test_the_lock_file_of_an_open_workbook_is_left_out(tmp_path):
    workbook(tmp_path / "a.xlsx", [["y"], [1]])
    (tmp_path / "~$a.xlsx").write_bytes(b"\x04user")
    (tmp_path / "Thumbs.db").write_bytes(b"\0")
    assert read("embedded", tmp_path, ["y"])[0] == read("embedded", tmp_path / "*.xlsx", ["y"])[0] == [(1,)]
