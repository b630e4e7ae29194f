"""Opening spreadsheets. A sheet is copied to CSV, whose rules then find its header and type its columns."""

import csv
import re
from dataclasses import replace
from typing import Any

from survtmle_spark.engines.embedded.reading.csv_input import open_csv
from survtmle_spark.engines.embedded.reading.found import Found, Wanted, import_extra, path_of
from survtmle_spark.errors import DataError, listing
from survtmle_spark.io.csv.dialect import ROWS_ABOVE_HEADER
from survtmle_spark.io.files import File
from survtmle_spark.io.formats.finding import InputFiles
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


def open_sheets(source: InputFiles, wanted: Wanted) -> Found:
    library = import_extra("python_calamine", source)
    copies, chosen, warnings = [], [], []
    for file in source.files:
        try:
            with path_of(file).open("rb") as stream:
                book = library.CalamineWorkbook.from_filelike(stream)
            (name, *tied), rows = _best_sheets(library, book, wanted.usage)
        except library.CalamineError as error:
            raise DataError(f"{file.location} cannot be read: {error}. Save it again, or as CSV.") from None
        if tied:
            warnings.append(SEVERAL_SHEETS(file=file.name, sheet=repr(name), others=listing(tied)))
        copy = wanted.scratch_path() / file.name
        copy.parent.mkdir()
        with copy.open("w", encoding="utf-8", newline="") as text:
            csv.writer(text).writerows(map(_as_text, row) for row in rows)
        copies.append(File(Local(copy), copy.stat().st_size))
        chosen.append(name)
    options = replace(wanted.csv, encoding="utf-8", separator=",", quote='"')
    found = open_csv(replace(source, files=tuple(copies)), replace(wanted, csv=options))
    read = found.details["csv"]
    details = {"sheet": chosen[0], "header_row": read["header_row"], "types": read["types"]}
    note = f"Read the sheet {listing(dict.fromkeys(chosen))}, with its header on row {read['header_row']}."
    return Found(found.scan, details, (note, *found.notes[1:]), tuple(warnings))


def _best_sheets(library: Any, book: Any, usage: Usage) -> tuple[list[str], list[list[Any]]]:
    """The sheets that name the most of the job's columns, visible ones first, and the rows of the first."""
    scores = {}
    for each in book.sheets_metadata:
        if each.typ == library.SheetTypeEnum.WorkSheet:
            top = book.get_sheet_by_name(each.name).to_python(nrows=ROWS_ABOVE_HEADER)
            named = (len({fold(str(value).strip()) for value in row} & usage.named.keys()) for row in top)
            scores[each.name] = (max(named, default=-1), each.visible == library.SheetVisibleEnum.Visible)
    if not scores:
        raise library.CalamineError("it has no worksheet")
    best = [name for name, score in scores.items() if score == max(scores.values())]
    return best, book.get_sheet_by_name(best[0]).to_python(skip_empty_area=False)


def _as_text(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    text = number_label(value)
    # A fourth decimal keeps 1.234 from being taken for 1234 with a thousands separator.
    return text + "0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
