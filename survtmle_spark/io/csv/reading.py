"""The steps of reading a CSV file that come before and after an engine's pass over it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from survtmle_spark.errors import DataError, listing
from survtmle_spark.io import containers
from survtmle_spark.io.csv import encodings
from survtmle_spark.io.csv.dialect import Dialect, column_names, detect
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.io.files import File
from survtmle_spark.io.formats.column_types import ColumnType, Decimals, Profile, choose_all, notes_of
from survtmle_spark.io.formats.field_kinds import Kind
from survtmle_spark.io.spark import SparkSession
from survtmle_spark.io.usage import Usage, fold

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs"}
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


@dataclass(frozen=True)
class Layout:
    """How the files are read, by the settings and by the start of the first."""

    options: CsvOptions
    usage: Usage
    encoding: str
    dialect: Dialect
    may_be_legacy: bool  # the start is plain ASCII, so later bytes may yet show a code page

    @cached_property
    def names(self) -> list[str]:
        return column_names(self.dialect, self.usage)

    def not_in_header(self, partitions: Iterable[str]) -> list[str]:
        return [name for name in partitions if fold(name) not in map(fold, self.names)]

    def may_be_misread(self, profiles: Iterable[Profile]) -> bool:
        return self.may_be_legacy and any(Kind.UNDECODED in each.kinds for each in profiles)

    def as_legacy(self) -> "Layout":
        return replace(self, encoding=encodings.FALLBACK, may_be_legacy=False)


def layout_of(spark: SparkSession | None, file: File, options: CsvOptions, usage: Usage) -> Layout:
    head = containers.head(spark, file)
    encoding = encodings.canonical(options.encoding) if options.encoding else encodings.detect(head)
    text = encodings.decode(head, encoding)
    if sum(character < "\t" for character in text[:1000]) > 20:
        raise DataError(f"{file.location} is not {encoding} text. Set `input_format` or `csv_encoding`.")
    if len(head) == containers.HEAD_BYTES:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
    may_be_legacy = encoding == "utf-8" and head.isascii() and not options.encoding
    return Layout(options, usage, encoding, detect(text, options, usage), may_be_legacy)


def check_structure(layout: Layout, structure: Structure, example: Callable[[str], str]) -> None:
    """Refuses files whose rows do not form one table. `example` gives the start of a row with a status."""
    dialect = layout.dialect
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
    if 0 < structure.count(Status.TOTAL) <= len(structure.files) and not layout.usage.in_sql(first):
        raise DataError(
            f"The file {structure.first_with(Status.TOTAL)} seems to have a row of totals: "
            f"{example(Status.TOTAL)!r}. Remove it. If it is a row of data, name the column {first!r} in "
            "`where`."
        )


def refuse_undecoded(profiles: Iterable[Profile], encoding: str, cure: str) -> None:
    for profile in profiles:
        if Kind.UNDECODED in profile.kinds:
            raise DataError(
                f"Column {profile.name!r} holds characters that are not valid {encoding}, as in "
                f"{listing(profile.examples([Kind.UNDECODED]))}. {cure}, or mend those fields."
            )


def conclude(
    layout: Layout, profiles: Collection[Profile]
) -> tuple[dict[str, ColumnType], dict[str, Any], tuple[str, ...]]:
    """The columns' types, and how the file was read: the details, and the notes for the summary."""
    options, encoding, dialect = layout.options, layout.encoding, layout.dialect
    refuse_undecoded(profiles, encoding, "Set `csv_encoding`")
    types = choose_all(profiles, Decimals(options.decimal, dialect.marks, dialect.separator != ";"))
    marks = sorted({kind.decimal for kind in types.values() if kind.decimal})
    details = {
        "encoding": encoding,
        "separator": dialect.separator,
        "decimal": marks,
        "quote": dialect.quote,
        "header_row": dialect.header_row,
        "types": {name: kind.sql for name, kind in types.items()},
    }
    facts = [
        options.encoding or encoding.upper(),
        f"separated by {_SEPARATORS.get(dialect.separator, repr(dialect.separator))}",
        *(f"decimal {'point' if mark == '.' else 'comma'}" for mark in marks),
        f"header on line {dialect.header_row}",
    ]
    if dialect.quote != '"':
        facts.append(f"quoted with {dialect.quote}" if dialect.quote else "no quoting")
    notes = [f"Read as CSV: {', '.join(facts)}."]
    notes += [f"The row {listing(row, 5)} is taken for part of the header." for row in dialect.below]
    if encoding == encodings.FALLBACK and not options.encoding:
        notes.append(
            "The file is not UTF-8, so Windows-1252 is assumed. If names look wrong, set `csv_encoding`."
        )
    return types, details, (*notes, *notes_of(types))


def _name(file: str) -> str:
    return repr(file.rpartition("/")[2])
