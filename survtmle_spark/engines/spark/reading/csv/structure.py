"""Counting the rows of CSV files by what they are."""

from collections import Counter, defaultdict
from urllib.parse import unquote

from pyspark.sql import Column
from pyspark.sql import functions as F

from survtmle_spark.engines.spark.reading.csv.rows import CsvRows
from survtmle_spark.io.csv.structure import DATA, OPEN_QUOTE, RAGGED, Structure, check_structure
from survtmle_spark.io.usage import Usage


def label(status: Column) -> Column:
    return F.concat(status, F.lit(" "), F.col("_metadata.file_path"))


def from_labels(labels: Counter[str]) -> Structure:
    files: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for text, count in labels.items():
        status, _, file = text.partition(" ")
        files[unquote(file)][status] = count
    return Structure(dict(files))


def has_quoted_line_breaks(rows: CsvRows, structure: Structure) -> bool:
    """Whether files that were split between lines must be read whole instead."""
    if (
        rows.whole_files
        or not rows.dialect.quote
        or not structure.count(RAGGED) + structure.count(OPEN_QUOTE)
    ):
        return False
    return not rows.quotes_by_line().where(F.col("quotes") % 2 == 1).isEmpty()


def check(rows: CsvRows, structure: Structure, usage: Usage) -> None:
    if structure.count(OPEN_QUOTE) and not (
        rows.whole_files and rows.dialect.quote and _quote_stays_open(rows)
    ):
        for counts in structure.files.values():
            counts[DATA] += counts.pop(OPEN_QUOTE, 0)
    check_structure(rows.dialect, structure, usage, rows.example)


def _quote_stays_open(rows: CsvRows) -> bool:
    if rows.quotes_by_line().agg(F.sum("quotes")).collect()[0][0] % 2:
        return True
    # Two such quotes make an even count, but then the parser leaves the first one in the field.
    return not rows.frame.where(
        rows.field(rows.dialect.width - 1).rlike(f"\\A[{rows.dialect.quote}].*\n")
    ).isEmpty()
