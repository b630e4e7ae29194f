"""What a row of a CSV file can be, and refusing files whose rows do not form one table."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from survtmle_spark.errors import DataError, listing
from survtmle_spark.io.csv.dialect import Dialect
from survtmle_spark.io.usage import Usage

DATA, BLANK, HEADER, ABOVE, RAGGED, TOTAL, OPEN_QUOTE = (
    "data", "blank", "header", "above", "ragged", "total", "quote",
)  # fmt: skip
TOTAL_LABEL = r"(?i)\A(?:grand |sub)?totals?:?\z"  # in the first field


@dataclass(frozen=True)
class Structure:
    """The rows of each file, counted by status."""

    files: dict[str, Counter[str]]

    def count(self, status: str) -> int:
        return sum(counts[status] for counts in self.files.values())

    def first_with(self, status: str) -> str:
        return _name(min(file for file, counts in self.files.items() if counts[status]))


def check_structure(
    dialect: Dialect, structure: Structure, usage: Usage, example: Callable[[str], str]
) -> None:
    """`example` gives the start of one row that has a status."""
    for file, counts in sorted(structure.files.items()):
        if not counts[HEADER] and set(+counts) - {BLANK}:
            raise DataError(
                f"{_name(file)} does not have the header {listing(dialect.header, 6)}. All files must have "
                "the same columns in the same order; a pattern such as folder/*.csv leaves others out."
            )
        if counts[ABOVE] > len(dialect.above) * counts[HEADER]:
            raise DataError(
                f"A row above the header of {_name(file)} also occurs among the data, so the two cannot be "
                "told apart. Remove the rows above the header."
            )
    if ragged := structure.count(RAGGED):
        raise DataError(
            f"The header has {len(dialect.header)} columns, but {ragged:,} of the rows in "
            f"{structure.first_with(RAGGED)} have more or fewer, such as {example(RAGGED)!r}. Mend or "
            f"remove them: a field that holds {dialect.separator!r} must be in quotes. If the file was "
            "misread, set `csv_separator`, `csv_quote` or `csv_header_row`."
        )
    if structure.count(OPEN_QUOTE):
        raise DataError(
            f"A quote in {structure.first_with(OPEN_QUOTE)} is not closed, and takes later rows into one "
            f"field: {example(OPEN_QUOTE)!r}. Close it, or set `csv_quote` to none."
        )
    first = dialect.header[0]
    if 0 < structure.count(TOTAL) <= len(structure.files) and not usage.in_sql(first):
        raise DataError(
            f"The file {structure.first_with(TOTAL)} seems to have a row of totals: {example(TOTAL)!r}. "
            f"Remove it. If it is a row of data, name the column {first!r} in `where`."
        )


def _name(file: str) -> str:
    return repr(file.rpartition("/")[2])
