"""Opening CSV files: parse and check them once, spill the used columns to disk, and infer their types.

Arrow's fast parser takes the blocks in which each line is one regular row. Python's `csv` takes the others.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice
from typing import IO, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from survtmle_spark.engines.arrow import plain
from survtmle_spark.engines.embedded.reading.columnar import spilled_blocks
from survtmle_spark.engines.embedded.reading.fields import cleaned, flags, profile_columns, trimmed, typed
from survtmle_spark.engines.embedded.reading.stacking import Fragment, stacked
from survtmle_spark.engines.embedded.scan import Scan
from survtmle_spark.engines.request import Found, Request
from survtmle_spark.io.csv import reading
from survtmle_spark.io.csv.dialect import Dialect, Fields, parsed
from survtmle_spark.io.csv.reading import TOTAL_LABEL, Layout, Status, Structure
from survtmle_spark.io.files import File, InputFiles
from survtmle_spark.io.formats.field_kinds import PADDING
from survtmle_spark.numeric.arrays import Array

BLOCK_CHARACTERS = 2**23
_WIDE = 64  # a file with more columns gets longer blocks, as each column of a block has a fixed cost
_LONGEST_FIELD = 2**26


@dataclass
class _Block:
    rows: pa.Table  # a column for each position
    statuses: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    has_accents: bool = False  # whether any character beyond ASCII was decoded without error

    def note(self, status: str, count: int, example: str) -> None:
        self.statuses[status] += count
        self.examples.setdefault(status, example[:100].strip())


@dataclass
class _Parsed:
    fragments: list[Fragment] = field(default_factory=list)
    structure: Structure = field(default_factory=Structure)
    examples: dict[str, str] = field(default_factory=dict)
    has_accents: bool = False


def open_csv(source: InputFiles, request: Request) -> Found[Scan]:
    layout = reading.layout_of(None, source.first, request.csv, request.usage)
    in_folders = source.partitions.select(layout.not_in_header(source.partitions.column_names))
    while True:  # a second time only if late bytes show that the file is not UTF-8
        found = _parse(replace(source, partitions=in_folders), layout, request)
        reading.check_structure(layout, found.structure, found.examples.__getitem__)
        text = stacked(found.fragments)
        profiles = profile_columns(text, list(filter(request.usage.uses, layout.names)), request.usage)
        if not layout.may_be_misread(profiles) or found.has_accents:
            break
        layout = layout.as_legacy()
    types, details, notes = reading.conclude(layout, profiles)
    schema = pa.schema([*((name, pa.string()) for name in layout.names), *in_folders.schema])
    return Found(typed(text, schema, profiles, types), {"csv": details}, notes)


def _parse(source: InputFiles, layout: Layout, request: Request) -> _Parsed:
    kept = {at: name for at, name in enumerate(layout.names) if request.keeps(name) or not at}

    def parse(block: _Block, _file: File) -> pa.Table:
        return _data_rows(block, layout.dialect, kept)

    found = _Parsed()
    for fragment, block in spilled_blocks(source, "CSV", request, partial(_blocks, layout), parse):
        found.fragments.append(fragment)
        found.structure.files[fragment.name].update(block.statuses)
        found.examples = block.examples | found.examples
        found.has_accents |= block.has_accents
    return found


def _blocks(layout: Layout, raw: IO[bytes]) -> Iterator[_Block]:
    stream, dialect = io.TextIOWrapper(raw, layout.encoding, "replace", newline=""), layout.dialect
    size = BLOCK_CHARACTERS * min(4, 1 + dialect.width // _WIDE)
    text = "".join(islice(stream, dialect.header_row)).removeprefix("\ufeff")
    while text:
        rows = _by_arrow(text, dialect)
        block = _by_python(text, stream, dialect) if rows is None else _Block(rows)
        block.has_accents = not text.isascii() and re.search("[^\0-\x7f\ufffd]", text) is not None
        yield block
        text = stream.read(size) + stream.readline()


def _data_rows(block: _Block, dialect: Dialect, names: dict[int, str]) -> pa.Table:
    """The trimmed fields at these positions, null if empty. Also fills in `block.statuses`."""
    rows, is_data = block.rows, np.ones(len(block.rows), dtype=bool)
    first = trimmed(plain(rows.column(0)))
    maybe = np.flatnonzero(flags(pc.is_in(first, pa.array({each[0] for each in _not_data(dialect)}))))
    for fields, status in _not_data(dialect).items():
        found = _equal_rows(rows, maybe, fields)
        is_data[found] = False
        block.statuses[status] += len(found)
    overflows = np.zeros(len(rows), dtype=bool)
    for column in rows.columns[len(dialect.header) :]:
        overflows |= flags(pc.not_equal(trimmed(plain(column)), ""))
    totals = flags(pc.match_substring_regex(first, TOTAL_LABEL))
    for status, marked in ((Status.RAGGED, overflows), (Status.TOTAL, totals)):
        if len(found := np.flatnonzero(marked & is_data)):
            example = dialect.separator.join(each[found[0]].as_py() for each in rows.columns)
            block.note(status, len(found), example)
    block.statuses[Status.DATA] += int(is_data.sum())
    kept = rows.select(list(names)) if is_data.all() else rows.select(list(names)).filter(is_data)
    return pa.table([cleaned(plain(column)) for column in kept.columns], list(names.values()))


def _not_data(dialect: Dialect) -> dict[Fields, str]:
    known = {**dict.fromkeys(dialect.skipped, Status.ABOVE), dialect.header: Status.HEADER, (): Status.BLANK}
    return {_fitted(fields, dialect.width): status for fields, status in known.items()}


def _fitted(fields: Sequence[str], width: int) -> Fields:
    return (*(each.strip(PADDING) for each in fields[:width]), *[""] * (width - len(fields)))


def _equal_rows(rows: pa.Table, among: Array, fields: Fields) -> Array:
    for position, text in enumerate(fields):
        if not len(among):
            break
        among = among[flags(pc.equal(trimmed(plain(rows.column(position).take(among))), text))]
    return among


def _by_arrow(text: str, dialect: Dialect) -> pa.Table | None:
    separator, quote = dialect.separator, dialect.quote
    has_quotes = bool(quote) and quote in text
    padded_quote = f"(?:^|[\r\n{re.escape(separator)}]) +{re.escape(quote)}"
    is_padded = has_quotes and f" {quote}" in text and re.search(padded_quote, text)
    has_escapes = dialect.escape == "\\" and "\\" in text
    if is_padded or has_escapes or "\0" in text or not (separator + quote).isascii():
        return None
    # A sentinel row is added. A quote that is still open at the end swallows it, which the count below shows.
    text += ("" if text[-1] in "\r\n" else "\n") + separator.join("x" * dialect.width)
    names, data = [str(position) for position in range(dialect.width)], text.encode()
    try:
        rows = pa.csv.read_csv(
            pa.BufferReader(data),
            pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pa.csv.ParseOptions(
                delimiter=separator, quote_char=quote or False, newlines_in_values=has_quotes
            ),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if has_quotes and len(rows) <= data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n"):
        return None
    return rows.slice(0, len(rows) - 1)


def _by_python(text: str, rest: TextIO, dialect: Dialect) -> _Block:
    """Takes from `rest` the lines that finish the last row."""
    own, not_data = io.StringIO(text, newline=""), _not_data(dialect)
    lines: list[str] = []  # of the row being read
    rows: list[Sequence[str]] = []
    block = _Block(pa.table({}))

    def feed() -> Iterator[str]:
        for line in chain(own, rest):
            lines.append(line)
            yield line

    limit = csv.field_size_limit(_LONGEST_FIELD)
    try:
        for fields in parsed(feed(), dialect.separator, dialect.quote, dialect.escape):
            if len(lines) > 1 and _has_open_quote(lines, dialect):
                block.note(Status.OPEN_QUOTE, 1, "".join(lines))
            elif len(fields) == dialect.width:
                rows.append(fields)
            elif (fitted := _fitted(fields, dialect.width)) in not_data:
                rows.append(fitted)
            else:
                block.note(Status.RAGGED, 1, "".join(lines))
            lines.clear()
            if own.tell() == len(text):
                break
    except csv.Error:  # a field over the size limit, which means that an open quote swallowed rows
        block.note(Status.OPEN_QUOTE, 1, lines[0])
    finally:
        csv.field_size_limit(limit)
    columns = zip(*rows, strict=True) if rows else [()] * dialect.width
    block.rows = pa.table({str(at): pa.array(each, pa.string()) for at, each in enumerate(columns)})
    return block


def _has_open_quote(lines: list[str], dialect: Dialect) -> bool:
    """A row may run over several lines only if its quotes are flawless."""
    padding = "" if dialect.separator == " " else " +"
    unpadded = (re.sub(re.escape(dialect.quote) + padding, lambda _: dialect.quote, line) for line in lines)
    try:
        list(parsed(unpadded, dialect.separator, dialect.quote, dialect.escape, strict=True))
    except csv.Error:
        return True
    return False
