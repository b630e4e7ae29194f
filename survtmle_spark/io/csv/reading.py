"""The steps of reading a CSV file that come before and after an engine's pass over it."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from survtmle_spark.errors import DataError, listing
from survtmle_spark.io import containers
from survtmle_spark.io.csv import encodings
from survtmle_spark.io.csv.dialect import Dialect, detect
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.io.files import File
from survtmle_spark.io.formats.column_types import ColumnType, Decimals, Profile, choose_all, notes_of
from survtmle_spark.io.formats.field_kinds import Kind
from survtmle_spark.io.usage import Usage

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs"}


class Start(NamedTuple):
    encoding: str
    dialect: Dialect
    may_be_legacy: bool  # the start is plain ASCII, so later bytes may yet show a code page


def read_start(head: bytes, file: File, options: CsvOptions, usage: Usage) -> Start:
    encoding = encodings.canonical(options.encoding) if options.encoding else encodings.detect(head)
    text = encodings.decode(head, encoding)
    if sum(character < "\t" for character in text[:1000]) > 20:
        raise DataError(f"{file.location} is not {encoding} text. Set `input_format` or `csv_encoding`.")
    if len(head) == containers.HEAD_BYTES:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
    may_be_legacy = encoding == "utf-8" and head.isascii() and not options.encoding
    return Start(encoding, detect(text, options, usage), may_be_legacy)


def refuse_undecoded(profiles: Iterable[Profile], encoding: str, cure: str) -> None:
    for profile in profiles:
        if Kind.UNDECODED in profile.kinds:
            raise DataError(
                f"Column {profile.name!r} holds characters that are not valid {encoding}, as in "
                f"{listing(profile.examples([Kind.UNDECODED]))}. {cure}, or mend those fields."
            )


def conclude(
    profiles: Collection[Profile], dialect: Dialect, encoding: str, options: CsvOptions
) -> tuple[dict[str, ColumnType], dict[str, Any], tuple[str, ...]]:
    """The columns' types, and how the file was read: the details, and the notes for the summary."""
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
