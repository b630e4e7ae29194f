"""Opening JSON Lines. As in Spark, a column of several types is text, to be typed as in CSV."""

import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from survtmle_spark.engines.arrow import kind_of
from survtmle_spark.engines.embedded.reading import fields
from survtmle_spark.engines.embedded.reading.columnar import spilled_blocks
from survtmle_spark.engines.embedded.reading.stacking import stacked
from survtmle_spark.engines.embedded.scan import Scan
from survtmle_spark.engines.request import Found, Request
from survtmle_spark.errors import DataError
from survtmle_spark.io import containers
from survtmle_spark.io.csv import encodings
from survtmle_spark.io.csv.reading import refuse_undecoded
from survtmle_spark.io.files import File, InputFiles
from survtmle_spark.io.formats.column_types import Decimals, choose_all, notes_of

BLOCK_CHARACTERS = 2**23
_OPEN_ARRAY = re.compile(r"\ufeff?\s*\[(?!.*\][ \t]*(?:\n|\Z))")  # one array over many lines is read whole


def open_json(source: InputFiles, request: Request) -> Found[Scan]:
    encoding, usage = encodings.detect(containers.head(None, source.first)), request.usage

    def parse(block: tuple[str, int], file: File) -> pa.Table:
        text, line = block
        if (rows := _by_arrow(text)) is None:
            rows = _by_python(text, str(file.location), line)
        unused = pa.nulls(len(rows))
        return pa.table({each: rows[each] if request.keeps(each) else unused for each in rows.column_names})

    spilled = spilled_blocks(source, "JSON Lines", request, partial(_blocks, encoding), parse)
    fragments = [each for each, _ in spilled if each.scan.schema.names]
    if not fragments:
        raise DataError(f"The input {source.first.location} is empty.")
    table = stacked(fragments, mixed_as_text=True)
    texts = [each.name for each in table.schema if kind_of(each) == "text"]
    in_folders = source.partitions.column_names
    names = [each for each in texts if usage.types_json_text(each) and each not in in_folders]
    text = fields.converted(table, table.schema, dict.fromkeys(names, fields.cleaned))
    profiles = fields.profile_columns(text, names, usage)
    refuse_undecoded(profiles, encoding, "Save the file as UTF-8")
    types = choose_all(profiles, Decimals(given="."))
    assumed = ("The file is not UTF-8, so Windows-1252 is assumed.",) * (encoding == encodings.FALLBACK)
    return Found(fields.typed(text, table.schema, profiles, types), {}, (*assumed, *notes_of(types)))


def _blocks(encoding: str, raw: IO[bytes]) -> Iterator[tuple[str, int]]:
    """Runs of whole lines, each with the number of its first."""
    stream, line = io.TextIOWrapper(raw, encoding, "replace"), 1
    while text := stream.read(BLOCK_CHARACTERS) + stream.readline():
        if line == 1 and _OPEN_ARRAY.match(text):
            text = (text + stream.read()).replace("\n", " ")
        yield text.removeprefix("\ufeff"), line
        line += text.count("\n")


def _by_arrow(text: str) -> pa.Table | None:
    """None if Arrow cannot read the text, or would round a whole number that is too long for 64 bits."""
    data = text.encode()
    read = partial(pa.json.read_json, read_options=pa.json.ReadOptions(False, len(data) + 1))
    try:
        rows = read(pa.BufferReader(data))
        if times := [(each.name, pa.string()) for each in rows.schema if pa.types.is_timestamp(each.type)]:
            as_text = pa.json.ParseOptions(explicit_schema=pa.schema(times))  # our own rules find the dates
            rows = read(pa.BufferReader(data), parse_options=as_text).select(rows.column_names)
    except pa.ArrowException:
        return None
    floats = (column for column in rows.columns if column.type == pa.float64())
    return None if any((pc.max(pc.abs(each)).as_py() or 0) >= 2**63 for each in floats) else rows


def _by_python(text: str, file: str, first_line: int) -> pa.Table:
    rows: list[dict[str, Any]] = []
    for number, line in enumerate(text.split("\n"), start=first_line):
        try:
            found = json.loads(
                line.strip().removeprefix("\ufeff") or "[]", object_pairs_hook=_without_repeats
            )
            found = found if isinstance(found, list) else [found]
            if not all(isinstance(each, dict) for each in found):
                raise ValueError("it is not an object")
        except (ValueError, RecursionError) as error:
            raise DataError(
                f"Line {number:,} of {file} cannot be read ({getattr(error, 'msg', error)}): {line[:60]!r}. "
                "Each line must hold one JSON object."
            ) from None
        rows += found
    names = dict.fromkeys(name for row in rows for name in row)
    return pa.table({name: _column([row.get(name) for row in rows]) for name in names})


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"it has {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} twice")
    return found


def _column(values: list[Any]) -> pa.Array:
    types = set(map(type, values)) - {type(None)}
    if types == {int, float}:
        return pa.array([None if each is None else float(each) for each in values])
    for data_type in (None, pa.decimal128(20, 0), pa.decimal128(38, 0)) if len(types) < 2 else ():
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values, data_type)
    texts = (each if each is None or isinstance(each, str) else json.dumps(each) for each in values)
    return pa.array([each and each.encode(errors="replace").decode() for each in texts], pa.string())
