"""What calamine does not tell of a workbook: formulas with no result, and the merged cells of an .ods."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile

Range = tuple[tuple[int, int], tuple[int, int]]  # the first and last cell, each as a row and a column from 0
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def uncalculated_columns(path: Path, sheet: str, first_row: int) -> set[int]:
    """The columns of an .xlsx with formulas that no spreadsheet has calculated, from this row on.

    openpyxl saves no result. XlsxWriter saves 0, and asks for a calculation when the file is next opened.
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


def merged_in_ods(path: Path, sheet: str) -> Iterator[Range]:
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
