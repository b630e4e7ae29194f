"""Opening spreadsheets. A sheet is copied to CSV, whose rules then find its header and type its columns."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile

import pyarrow as pa

from survtmle_spark.engines.embedded.reading.csv_input import open_csv
from survtmle_spark.engines.embedded.reading.fields import ArrowText
from survtmle_spark.engines.embedded.scan import Scan, TableScan
from survtmle_spark.engines.request import Found, Request
from survtmle_spark.errors import DataError, listing
from survtmle_spark.io.csv.dialect import ROWS_ABOVE_HEADER
from survtmle_spark.io.files import File, InputFiles
from survtmle_spark.io.formats.field_kinds import UNFORMATTING, Kind
from survtmle_spark.io.formats.finding import import_extra
from survtmle_spark.io.locations import Local
from survtmle_spark.io.usage import Usage, fold
from survtmle_spark.table.labels import number_label
from survtmle_spark.warning import WarningKind

SEVERAL_SHEETS = WarningKind(
    "several_sheets",
    "More than one sheet of a workbook has the job's columns.",
    "Only the sheet {sheet} of {file} was read, though the same columns are in {others}.",
    "To read another, move it to the front. To read them all, put their rows in one sheet.",
)
DECIMAL_MARK_ASSUMED = WarningKind(
    "decimal_mark_assumed",
    "A spreadsheet has numbers stored as text, such as 5.197, in which the mark may separate thousands.",
    "Column {column} has numbers stored as text, such as {example}. They were read with a decimal point, "
    "though nothing in the sheet shows which mark it uses.",
    "Set `csv_decimal` to ',' if 5.197 means 5197, and otherwise to '.'.",
)
_UNSURE = {Kind.POINT_OR_THOUSANDS, Kind.COMMA_OR_THOUSANDS}
_MARKED = re.compile(r"\d[.,]\d")
Range = tuple[tuple[int, int], tuple[int, int]]  # the first and last cell, each as a row and a column from 0
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass(frozen=True)
class _Sheet:
    file: File
    name: str
    rows: list[list[Any]]
    header: int  # the position of the row that names the most of the job's columns
    tied: list[str]  # the other sheets that name as many


def open_sheets(source: InputFiles, request: Request) -> Found[Scan]:
    library = import_extra("python_calamine", source)
    sheets = [_read(library, file, request.usage) for file in source.files]
    texts = _numbers_as_text(sheets)
    marks = {kind for each in texts.values() for kind in each.counts()} & {Kind.POINT, Kind.COMMA}
    mark = request.csv.decimal or ("," if marks == {Kind.COMMA} else None)
    copies = tuple(_as_csv(each, mark or ".", request.scratch_path()) for each in sheets)
    options = replace(request.csv, encoding="utf-8", separator=",", quote='"', decimal=mark)
    found = open_csv(replace(source, files=copies), replace(request, csv=options))
    read = found.details["csv"]
    used = {at: name for at, name in enumerate(found.table.schema.names) if name in read["types"]}
    for sheet in sheets:
        _refuse_uncalculated(sheet, used)
    warnings = [
        SEVERAL_SHEETS(file=each.file.name, sheet=repr(each.name), others=listing(each.tied))
        for each in sheets
        if each.tied
    ]
    for at in sorted(used.keys() & texts.keys()) if not (mark or marks) else ():
        if read["types"][used[at]] == "double" and (unsure := texts[at].distinct(_UNSURE, 1)):
            warnings.append(DECIMAL_MARK_ASSUMED(column=repr(used[at]), example=repr(unsure[0])))
    details = {"sheet": sheets[0].name, "header_row": read["header_row"], "types": read["types"]}
    names = listing(dict.fromkeys(each.name for each in sheets))
    note = f"Read the sheet {names}, with its header on row {read['header_row']}."
    return Found(found.table, details, (note, *found.notes[1:]), tuple(warnings))


def _read(library: Any, file: File, usage: Usage) -> _Sheet:
    """The sheet that names the most of the job's columns. A visible one goes before a hidden one."""
    scores, headers = {}, {}
    try:
        with file.path.open("rb") as stream:
            book = library.CalamineWorkbook.from_filelike(stream)
        for each in book.sheets_metadata:
            if each.typ == library.SheetTypeEnum.WorkSheet:
                top = book.get_sheet_by_name(each.name).to_python(nrows=ROWS_ABOVE_HEADER)
                named = [len({fold(str(value).strip()) for value in row} & usage.named.keys()) for row in top]
                scores[each.name] = (max(named, default=-1), each.visible == library.SheetVisibleEnum.Visible)
                headers[each.name] = named.index(max(named)) if named else 0
        if not scores:
            raise library.CalamineError("it has no worksheet")
        name, *tied = [name for name, score in scores.items() if score == max(scores.values())]
        cells = book.get_sheet_by_name(name)
    except library.CalamineError as error:
        raise DataError(f"{file.location} cannot be read: {error}. Save it again, or as CSV.") from None
    header = headers[name] + (cells.start or (0, 0))[0]
    sheet = _Sheet(file, name, cells.to_python(skip_empty_area=False), header, tied)
    _unmerge(sheet, cells.merged_cell_ranges or _merged_in_ods(file.path, name))
    return sheet


def _unmerge(sheet: _Sheet, ranges: Iterable[Range]) -> None:
    """Give every cell of a merged range its value, which the file holds only in the first."""
    for (top, left), (bottom, right) in ranges:
        first = sheet.rows[top] if top < len(sheet.rows) else []
        # Text across the columns is a title, a group's name or a footnote, unless it is in a row of data.
        is_data = top > sheet.header and any(each != "" for each in first[:left] + first[right + 1 :])
        end = min((right if is_data else left) + 1, len(first))
        for row in sheet.rows[top : bottom + 1] if left < end else ():
            if row is not first and row[left] != "":  # pandas writes ranges in .ods that are too long
                break
            row[left:end] = [first[left] if each == "" else each for each in row[left:end]]


def _numbers_as_text(sheets: list[_Sheet]) -> dict[int, ArrowText]:
    """By column, the cells of text that may be numbers with a mark. True numbers say nothing of the mark."""
    cells = defaultdict(set)
    for row in (row for sheet in sheets for row in sheet.rows[sheet.header + 1 :]):
        for at, value in enumerate(row):
            if isinstance(value, str) and _MARKED.search(value):
                cells[at].add(value.strip())
    tables = {at: pa.table({"text": sorted(values)}) for at, values in cells.items()}
    return {at: ArrowText(TableScan(table), "text", UNFORMATTING) for at, table in tables.items()}


def _refuse_uncalculated(sheet: _Sheet, used: dict[int, str]) -> None:
    uncalculated = _uncalculated_columns(sheet.file.path, sheet.name, sheet.header + 1)
    if columns := sorted(uncalculated & used.keys()):
        raise DataError(
            f"The formulas in {listing(used[at] for at in columns)} of {sheet.file.location} were never "
            "calculated, so the file does not hold their values. A program wrote it: open it in a "
            "spreadsheet, recalculate and save it, or have the program write values."
        )


def _as_csv(sheet: _Sheet, mark: str, folder: Path) -> File:
    folder.mkdir()
    with (copy := folder / sheet.file.name).open("w", encoding="utf-8", newline="") as text:
        csv.writer(text).writerows((_as_text(value, mark) for value in row) for row in sheet.rows)
    return File(Local(copy), copy.stat().st_size)


def _as_text(value: Any, mark: str) -> str:
    if not isinstance(value, float):
        return str(value)
    text = number_label(value)
    # A fourth decimal keeps 1.234 from being taken for 1234 with a thousands separator.
    return (text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text).replace(".", mark)


def _uncalculated_columns(path: Path, sheet: str, first_row: int) -> set[int]:
    """The columns of an .xlsx with formulas that no spreadsheet has calculated, from this row on.

    openpyxl saves no result. XlsxWriter saves 0, and asks for a calculation when the file is next opened.
    calamine tells of neither, so the workbook's XML is read.
    """
    book = ElementTree.fromstring(_member(path, "xl/workbook.xml"))
    entries = [each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet]
    if not (ids := [value for each in entries for key, value in each.items() if key.endswith("}id")]):
        return set()
    links = ElementTree.fromstring(_member(path, "xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") in ids)
    text = _member(path, target[1:] if target.startswith("/") else f"xl/{target}")
    if not re.search(rb"[<:]f[ >/]", text):  # a sheet with no formula need not be parsed
        return set()
    results = defaultdict(set)
    for cell in ElementTree.fromstring(text).iterfind(".//{*}c[{*}f]"):
        if (place := re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))) and int(place[2]) > first_row:
            column = sum((ord(letter) - 64) * 26**at for at, letter in enumerate(reversed(place[1]))) - 1
            results[column].add(cell.findtext("{*}v") or ("text" if cell.get("t") == "str" else None))
    is_stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
    return {column for column, found in results.items() if None in found or (is_stale and found == {"0"})}


def _merged_in_ods(path: Path, sheet: str) -> Iterator[Range]:
    """calamine does not tell the merged cells of an .ods."""
    tables = ElementTree.fromstring(_member(path, "content.xml")).iter(f"{_TABLE}table")
    ours = (each for each in tables if each.get(f"{_TABLE}name") == sheet)
    top = 0
    for row in (row for each in ours for row in each.iter(f"{_TABLE}table-row")):
        left = 0
        for cell in row:
            height, width = _number(cell, "rows-spanned"), _number(cell, "columns-spanned")
            if height * width > 1:
                yield (top, left), (top + height - 1, left + width - 1)
            left += _number(cell, "columns-repeated")
        top += _number(row, "rows-repeated")


def _number(element: ElementTree.Element, name: str) -> int:
    return max(1, int(element.get(f"{_TABLE}number-{name}", 1)))


def _member(path: Path, name: str) -> bytes:
    """A part of the workbook. One that it lacks, as a workbook of another format does, is empty XML."""
    with suppress(BadZipFile, KeyError), ZipFile(path) as archive:
        return archive.read(name)
    return b"<none/>"
