"""Inferring the types of text columns in Arrow: one pass counts the kinds of fields, and casts follow."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survtmle_spark.engines.embedded.columns import plain
from survtmle_spark.engines.embedded.scan import Piece, Scan, each_batch
from survtmle_spark.io.formats import field_kinds
from survtmle_spark.io.formats.column_types import ColumnType, Profile, profile_of
from survtmle_spark.io.formats.field_kinds import GROUP_MARKS, MINUS, PADDING, Kind, Rewrites
from survtmle_spark.io.usage import Usage
from survtmle_spark.numeric.arrays import Array

_TYPES = {
    "bigint": pa.int64(),
    "double": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
}
_MANY_REWRITES = 5
_KINDS = max(Kind) + 1
_RULES = [
    *((kind, pattern, to) for kind, (pattern, to) in field_kinds.CASTING.items()),
    *((kind, each, "") for kind, each in field_kinds.WITH_DIGITS.items()),
    *((kind, each, "") for kind, each in field_kinds.WITHOUT_DIGITS.items()),
    *((kind, f"(?s:.*){each}(?s:.*)", "") for kind, each in field_kinds.WITHIN_WORDS.items()),
]


@dataclass(frozen=True)
class Converted:
    """A scan with a function applied to some columns. `schema` may list unused ones that `scan` lacks."""

    schema: pa.Schema
    scan: Scan
    functions: Mapping[str, Callable[[pa.Array], pa.Array]]

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        return (partial(self._read, piece, names) for piece in self.scan.pieces(names))

    def _read(self, piece: Piece, names: Sequence[str]) -> pa.Table:
        table, functions = piece(), self.functions
        return pa.table(
            {
                name: functions[name](plain(table[name])) if name in functions else table[name]
                for name in names
            }
        )


@dataclass(frozen=True)
class ArrowText:
    """A column of a scan as a `TextColumn`."""

    scan: Scan
    name: str
    rewrites: Rewrites = ()

    def counts(self) -> Counter[Kind]:
        return sum(
            (_counter(np.bincount(kinds_of(each), minlength=_KINDS)) for each in self._batches()), Counter()
        )

    def distinct(self, kinds: Collection[Kind], most: int) -> list[str]:
        found: dict[str, None] = {}
        for values in map(pc.unique, self._batches()):
            found |= dict.fromkeys(
                values.take(np.flatnonzero(np.isin(kinds_of(values), list(kinds)))[:most]).to_pylist()
            )
            if len(found) >= most:
                break
        return list(found)[:most]

    def rewritten(self, rewrites: Rewrites) -> "ArrowText":
        return replace(self, rewrites=self.rewrites + rewrites)

    def _batches(self) -> Iterator[pa.Array]:
        return (
            _rewritten(plain(piece()[self.name]), self.rewrites) for piece in self.scan.pieces([self.name])
        )


def trimmed(values: pa.Array) -> pa.Array:
    return pc.utf8_trim(values, PADDING)


def cleaned(values: pa.Array) -> pa.Array:
    """Trimmed, and null if empty, which is how the other functions here expect text."""
    values = trimmed(values)
    return _without(values, pc.equal(values, ""))


def profile_columns(scan: Scan, names: Sequence[str], usage: Usage) -> list[Profile]:
    def count(batch: pa.Table, _start: int) -> Array:
        # The columns are joined end to end, so that each pattern is compiled once for hundreds of them.
        kinds = kinds_of(pa.concat_arrays([plain(batch[name]).cast(pa.large_string()) for name in names]))
        return np.array(
            [np.bincount(each, minlength=_KINDS) for each in kinds.reshape(len(names), len(batch))]
        )

    counts = sum(each_batch(scan, names, count), np.zeros((len(names), _KINDS), dtype=int)) if names else ()
    return [
        profile_of(name, _counter(each), ArrowText(scan, name), usage)
        for name, each in zip(names, counts, strict=True)
    ]


def typed(
    scan: Scan, schema: pa.Schema, profiles: Sequence[Profile], types: Mapping[str, ColumnType]
) -> Scan:
    casts = {each.name: partial(_cast, each, types[each.name]) for each in profiles}
    changed = {name: _TYPES[kind.sql] for name, kind in types.items() if kind.sql in _TYPES}
    return Converted(
        pa.schema(each.with_type(changed.get(each.name, each.type)) for each in schema), scan, casts
    )


def kinds_of(values: pa.Array) -> Array:
    kinds = np.full(len(values), Kind.EMPTY, dtype=np.uint8)
    left = np.flatnonzero(flags(pc.not_equal(values, "")))
    for kind, pattern in field_kinds.COMMONEST.items():
        found = flags(_matches(values if len(left) == len(values) else values.take(left), pattern))
        kinds[left[found]], left = kind, left[~found]
    others = values.take(left).dictionary_encode()
    kinds[left] = _kinds_by_rule(others.dictionary)[others.indices.to_numpy()]
    return kinds


def _kinds_by_rule(values: pa.Array) -> Array:
    kinds, left = np.full(len(values), Kind.WORD, dtype=np.uint8), np.arange(len(values))
    for kind, pattern, to in _RULES:
        if not len(left):
            break
        found = flags(_matches(values, pattern))
        if to and found.any():
            found[found] = flags(_try_cast(values.filter(pa.array(found)), to).is_valid())
        if found.any():
            kinds[left[found]], left, values = kind, left[~found], values.filter(pa.array(~found))
    return kinds


def _cast(profile: Profile, kind: ColumnType, values: pa.Array) -> pa.Array:
    if profile.counts[Kind.MISSING] and not kind.keeps_missing_words:
        values = _without(values, _matches(values, field_kinds.WITHOUT_DIGITS[Kind.MISSING]))
    values = _rewritten(values, kind.rewrites)
    if kind.sql == "double":
        return _as_double(values, kind.decimal)
    if kind.sql == "string":
        return _recomposed(values) if Kind.DECOMPOSED in profile.kinds else values
    return _try_cast(values, kind.sql)


def _as_double(values: pa.Array, decimal: str | None) -> pa.Array:
    if decimal != ",":
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.float64())
    thousands = "." if decimal == "," else ","
    return _rewritten(values, ((rf"\A\+|[{thousands}{GROUP_MARKS}]", ""), (",", "."), (MINUS, "-"))).cast(
        pa.float64()
    )


def _try_cast(values: pa.Array, to: str) -> pa.Array:
    """Null where the cast fails. Arrow is tried first for speed, but only DuckDB has a `try_cast`."""
    if to == "timestamp":  # DuckDB wants the seconds. Times with a zone come out in UTC
        values = _rewritten(
            values, ((r"\A(.{11}\d\d?)\z", r"\1:00"), (r"\A(.{11}\d\d?:\d\d)([^:\d]|\z)", r"\1:00\2"))
        )
    else:
        with suppress(pa.ArrowInvalid):
            return values.cast(_TYPES[to])
    import duckdb

    with duckdb.connect(config={"enable_external_access": False, "threads": 1}) as database:
        database.execute("SET TimeZone = 'UTC'; SET Calendar = 'gregorian'")
        sql = f"try_cast(field AS {'timestamptz' if to == 'timestamp' else to}) AS field"
        return plain(pa.table(database.from_arrow(pa.table({"field": values})).project(sql))["field"]).cast(
            _TYPES[to]
        )


def _recomposed(values: pa.Array) -> pa.Array:
    """An accent can be stored in two ways, which must not make two categories."""
    encoded = values.dictionary_encode()
    composed = [unicodedata.normalize("NFC", each) for each in encoded.dictionary.to_pylist()]
    return pa.array(composed, values.type).take(encoded.indices)


def _rewritten(values: pa.Array, rewrites: Rewrites) -> pa.Array:
    if len(rewrites) > _MANY_REWRITES:  # those of dates, which repeat, so each distinct one is rewritten once
        encoded = values.dictionary_encode()
        if len(encoded.dictionary) < len(values):
            return _rewritten(encoded.dictionary, rewrites).take(encoded.indices)
    for pattern, replacement in rewrites:
        values = pc.replace_substring_regex(values, pattern, replacement)
    return values


def _without(values: pa.Array, absent: pa.Array) -> pa.Array:
    return pc.if_else(absent, pa.scalar(None, values.type), values) if pc.any(absent).as_py() else values


def _matches(values: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(values, rf"\A(?:{pattern})\z")


def flags(truths: pa.Array) -> Array:
    return truths.fill_null(False).to_numpy(zero_copy_only=False, writable=True)


def _counter(counts: Array) -> Counter[Kind]:
    return Counter({kind: int(counts[kind]) for kind in Kind if counts[kind]})
