"""Detecting the separator, quoting and header of a CSV file from its start.

General sniffers must guess where the header is. We know some of the names in it, which settles most doubts.
"""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, islice, takewhile, zip_longest
from typing import Any

from survtmle_spark.errors import DataError, listing
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.io.formats.field_kinds import decimal_mark, is_missing, is_number, kind_with_digits
from survtmle_spark.io.usage import Usage, fold

_SEPARATORS = (",", ";", "\t", "|")
_ROWS = 2000
_MOST_EXTRA = 2  # rows of a header, above or below the one with the names
_ONES = str.maketrans("23456789", "1" * 8)  # collapses numbers of the same form, so that few need a test
ROWS_ABOVE_HEADER = 100
Fields = tuple[str, ...]


@dataclass(frozen=True)
class Dialect:
    separator: str
    quote: str  # empty for none
    escape: str  # what comes before a quote inside a quoted field
    line_end: str  # "\n" serves for CRLF too, since fields are trimmed
    header_row: int  # a line number, from 1
    header: Fields
    above: tuple[Fields, ...]  # the rows above the header that are not blank
    below: tuple[Fields, ...]  # further rows of the header, such as one of units
    width: int  # fields in a row of data
    marks: frozenset[str]  # the decimal marks seen

    @property
    def skipped(self) -> tuple[Fields, ...]:
        return self.above + self.below


@dataclass(frozen=True)
class _Row:
    line: int
    fields: Fields


def detect(text: str, options: CsvOptions, usage: Usage) -> Dialect:
    """`text` is the start of the file, in whole lines."""
    declared = re.match(r'"?sep=(.)"?\r?[\r\n]', text)  # Excel's own hint
    separator = options.separator or (declared and declared[1])
    quote = _quote(text) if options.quote is None else options.quote
    escape = _escape(text, quote)
    line_end = "\r" if text.count("\r") > 2 * text.count("\n") else "\n"
    scored = []
    for candidate in (separator,) if separator else _SEPARATORS:
        rows = _rows(text, candidate, quote, escape)
        if not rows:
            raise DataError("The file is empty.")
        at = _find_header(rows, options.header_row, usage)
        dialect = _dialect(rows, at, usage, candidate, quote, escape, line_end)
        regular = sum(len(row.fields) == dialect.width for row in rows[at:]) / len(rows[at:])
        scored.append(((_known(rows[at], usage), len(dialect.header) > 1, round(regular, 1), -at), dialect))
    score, best = max(scored, key=lambda pair: pair[0])
    tied = [dialect.separator for other, dialect in scored if other == score and len(dialect.header) > 1]
    if len(tied) > 1:
        raise DataError(f"The columns could be separated by any of {listing(tied)}. Set `csv_separator`.")
    if not score[0] and options.header_row is None:
        _check_unknown_header(best, usage)
    return best


def _quote(text: str) -> str:
    """Apostrophes quote only where the first line shows it: in data they are usually just apostrophes."""
    return "'" if re.match(r"'[^'\r\n]*'[,;\t|] *'", text) else '"'


def _escape(text: str, quote: str) -> str:
    """A doubled quote is the standard; Spark itself writes a backslash before it."""
    if not quote:
        return ""
    mark = re.escape(quote)
    inside_a_field = re.search(rf"\\{mark}[^,;\t|\r\n{mark}]|\\{mark}{mark}[,;\t|\r\n]", text)
    return "\\" if inside_a_field else quote


def parsed(lines: Iterable[str], separator: str, quote: str, escape: str, strict: bool = False) -> Any:
    """Python's reader of these lines. A backslash escapes only a quote or another backslash."""
    if escape == "\\":
        escaped = re.compile(rf"\\([\\{re.escape(quote)}])")
        lines = (escaped.sub(lambda m: m[1] * (1 + (m[1] == quote)), line) for line in lines)
    return csv.reader(
        (line.replace("\0", "") for line in lines),
        delimiter=separator,
        quotechar=quote or None,
        quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
        skipinitialspace=separator != " ",
        strict=strict,
    )


def _rows(text: str, separator: str, quote: str, escape: str) -> list[_Row]:
    reader = parsed(io.StringIO(text, newline=""), separator, quote, escape)
    rows, line = [], 1
    try:
        for fields in islice(reader, _ROWS):
            if any(field.strip() for field in fields):
                rows.append(_Row(line, tuple(field.strip() for field in fields)))
            line = reader.line_num + 1
    except csv.Error:  # a field too long for Python's reader; the rows before it must do
        if not rows:
            raise DataError("The file's first line is not a row of a table. Set `input_format`.") from None
    return rows


def _find_header(rows: list[_Row], line: int | None, usage: Usage) -> int:
    if line is not None:
        at = next((at for at, row in enumerate(rows) if row.line == line), None)
        if at is None:
            raise DataError(f"`csv_header_row` is {line}, but no row with names starts on that line.")
        return at
    width = _usual_width(rows)

    def likelihood(at: int) -> tuple[int, bool]:
        filled = sum(map(bool, rows[at].fields))  # a title is short, or padded with empty fields
        return _known(rows[at], usage), filled > width / 2 and len(rows[at].fields) >= width - 1

    return max(range(min(len(rows), ROWS_ABOVE_HEADER)), key=likelihood)


def _known(row: _Row, usage: Usage) -> int:
    return len({fold(field) for field in row.fields if not field.isdigit()} & usage.named.keys())


def _usual_width(rows: list[_Row]) -> int:
    widths = Counter(len(row.fields) for row in rows)
    return max(widths, key=lambda width: (widths[width], width))


def _dialect(
    rows: list[_Row], at: int, usage: Usage, separator: str, quote: str, escape: str, line_end: str
) -> Dialect:
    header, data = rows[at].fields, rows[at + 1 :]
    named = max(position for position, name in enumerate(header) if name) + 1
    width = max(named, _usual_width(data or [rows[at]]))
    fields = {field.translate(_ONES) for row in data[:200] for field in row.fields[:200]}
    marks = frozenset(mark for field in fields if (mark := decimal_mark(field)))
    above = tuple(row.fields[:width] for row in rows[:at])
    extra = takewhile(partial(_continues_header, data, usage), range(_MOST_EXTRA))
    below = tuple(data[row].fields[:width] for row in extra)
    return Dialect(
        separator, quote, escape, line_end, rows[at].line, header[:width], above, below, width, marks
    )


def _continues_header(data: list[_Row], usage: Usage, at: int) -> bool:
    """Whether this row names a column or has words over numbers, and holds nothing that data might."""
    later = [row.fields for row in data[_MOST_EXTRA:][:200] or data[at + 1 :]]
    if not later or any(map(kind_with_digits, data[at].fields)):
        return False
    over_numbers = []
    for field, *others in zip_longest(data[at].fields, *later, fillvalue=""):
        values = {each for each in others if not is_missing(each)}
        if field in values:
            return False
        if values and all(map(kind_with_digits, {each.translate(_ONES) for each in values})):
            over_numbers.append(field)
    # One word over the only column of numbers may be a faulty value, unless the row holds nothing else.
    is_clear = len(over_numbers) > 1 or sum(bool(each.strip("-–")) for each in data[at].fields) == 1
    has_words = any(not is_missing(each) for each in over_numbers)
    return bool(_known(data[at], usage)) or (has_words and is_clear and len(data[at].fields) > 1)


def _check_unknown_header(dialect: Dialect, usage: Usage) -> None:
    """None of the job's columns is in this header: say so if it does not look like one."""
    names = [name for name in dialect.header if name]
    if sum(map(is_number, names)) * 3 >= len(names):
        raise DataError(
            f"The file seems to have no header: line {dialect.header_row} holds {listing(names, 5)}. "
            "Add a line of column names, or set `csv_header_row`."
        )
    if len(names) == 1 and len(usage.named) > 1:
        raise DataError(
            f"The file seems to have one column, {names[0][:80]!r}. Set `csv_separator` or `csv_header_row`."
        )


def column_names(dialect: Dialect, usage: Usage) -> list[str]:
    """One name for each field of the header, in the user's spelling, and all different to Spark."""
    header = _combined(dialect, usage)
    repeated = {name for name, count in Counter(map(fold, header)).items() if name and count > 1}
    if clashes := [name for name in header if fold(name) in repeated and usage.uses(name)]:
        raise DataError(f"The header repeats a name that the job uses: {listing(clashes)}. Rename one.")
    return [
        usage.named.get(fold(name), unicodedata.normalize("NFC", name))
        if name and fold(name) not in repeated
        else f"{name}_c{position}"
        for position, name in enumerate(header)
    ]


def _combined(dialect: Dialect, usage: Usage) -> list[str]:
    """In a header of several rows, a column goes by its name in any of them, or by two joined: pre_score."""
    above = dialect.above[-_MOST_EXTRA:]
    columns = list(zip_longest(*above, dialect.header, *dialect.below, fillvalue=""))
    # The name of a group of columns stands over the first of them only.
    groups = accumulate(columns, lambda left, here: tuple(b or a for a, b in zip(left, here, strict=True)))
    taken, names = set(map(fold, dialect.header)), []
    for own, column, group in zip(dialect.header, columns, groups, strict=False):
        joined = [f"{a}{mark}{b}" for a, b in zip(group, column[1:], strict=False) for mark in "_ ."]
        others = [*joined, *(column[len(above) :] if own else column)]
        used = [each for each in others if each and usage.uses(each) and fold(each) not in taken]
        is_settled = dialect.header.count(own) == 1 and usage.uses(own)
        names.append(used[0] if used and not is_settled else own)
    return names
