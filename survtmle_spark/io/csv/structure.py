"""The statuses of a CSV file's rows, and refusing files whose rows do not form one table."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from survtmle_spark.errors import DataError, listing
from survtmle_spark.io.csv.dialect import Dialect
from survtmle_spark.io.usage import Usage

TOTAL_LABEL = r"(?i)\A(?:grand |sub)?totals?:?\z"  # in the first field


class Status:
    """What a row is. These are plain strings, because Spark computes them as a column."""

    DATA, BLANK, HEADER, TOTAL = "data", "blank", "header", "total"
    ABOVE = "above"  # a title above the header, or a row of units below it
    RAGGED = "ragged"  # more or fewer fields than the header
    OPEN_QUOTE = "quote"


@dataclass(frozen=True)
class Structure:
    """The rows of each file, counted by status."""

    files: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))

    def count(self, status: str) -> int:
        return sum(counts[status] for counts in self.files.values())

    def first_with(self, status: str) -> str:
        return _name(min(file for file, counts in self.files.items() if counts[status]))


def check_structure(
    dialect: Dialect, structure: Structure, usage: Usage, example: Callable[[str], str]
) -> None:
    """`example` gives the start of one row that has a status."""
    for file, counts in sorted(structure.files.items()):
        if not counts[Status.HEADER] and set(+counts) - {Status.BLANK}:
            raise DataError(
                f"{_name(file)} does not have the header {listing(dialect.header, 6)}. All files must have "
                "the same columns in the same order; a pattern such as folder/*.csv leaves others out."
            )
        if counts[Status.ABOVE] > len(dialect.skipped) * counts[Status.HEADER]:
            raise DataError(
                f"A row above the header of {_name(file)}, or one of units below it, also occurs among the "
                "data, so the two cannot be told apart. Leave one row of names, and remove the others."
            )
    if ragged := structure.count(Status.RAGGED):
        file, row = structure.first_with(Status.RAGGED), example(Status.RAGGED)
        raise DataError(
            f"The header has {len(dialect.header)} columns, but {ragged:,} of the rows in {file} have more "
            f"or fewer, such as {row!r}. Mend or remove them: a field that holds {dialect.separator!r} must "
            "be in quotes. If the file was misread, set `csv_separator`, `csv_quote` or `csv_header_row`."
        )
    if structure.count(Status.OPEN_QUOTE):
        raise DataError(
            f"A quote in {structure.first_with(Status.OPEN_QUOTE)} is not closed, and takes later rows into "
            f"one field: {example(Status.OPEN_QUOTE)!r}. Close it, or set `csv_quote` to none."
        )
    first = dialect.header[0]
    if 0 < structure.count(Status.TOTAL) <= len(structure.files) and not usage.in_sql(first):
        raise DataError(
            f"The file {structure.first_with(Status.TOTAL)} seems to have a row of totals: "
            f"{example(Status.TOTAL)!r}. Remove it. If it is a row of data, name the column {first!r} in "
            "`where`."
        )


def _name(file: str) -> str:
    return repr(file.rpartition("/")[2])
