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

from survtmle_spark.engines.arrow import plain
from survtmle_spark.engines.embedded.scan import MappedScan, Scan, each_batch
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
_WITH_SECONDS = ((r"\A(.{11}\d\d?)\z", r"\1:00"), (r"\A(.{11}\d\d?:\d\d)([^:\d]|\z)", r"\1:00\2"))
_RULES = [
    *((kind, pattern, to) for kind, (pattern, to) in field_kinds.CASTING.items()),
    *((kind, each, "") for kind, each in field_kinds.WITH_DIGITS.items()),
    *((kind, each, "") for kind, each in field_kinds.WITHOUT_DIGITS.items()),
    *((kind, f"(?s:.*){each}(?s:.*)", "") for kind, each in field_kinds.WITHIN_WORDS.items()),
]


@dataclass(frozen=True)
class ArrowText:
    """A column of a scan as a `TextColumn`."""

    scan: Scan
    name: str
    rewrites: Rewrites = ()

    def counts(self) -> Counter[Kind]:
        return sum((_counted(kinds_of(each)) for each in self._batches()), Counter())

    def distinct(self, kinds: Collection[Kind], most: int) -> list[str]:
        found: dict[str, None] = {}
        for values in map(pc.unique, self._batches()):
            positions = np.flatnonzero(np.isin(kinds_of(values), list(kinds)))
            found |= dict.fromkeys(values.take(positions[:most]).to_pylist())
            if len(found) >= most:
                break
        return list(found)[:most]

    def rewritten(self, rewrites: Rewrites) -> "ArrowText":
        return replace(self, rewrites=self.rewrites + rewrites)

    def _batches(self) -> Iterator[pa.Array]:
        for piece in self.scan.pieces([self.name]):
            yield _rewritten(plain(piece()[self.name]), self.rewrites)


def trimmed(values: pa.Array) -> pa.Array:
    return pc.utf8_trim(values, PADDING)


def cleaned(values: pa.Array) -> pa.Array:
    """Trimmed, and null if empty, which is how the other functions here expect text."""
    values = trimmed(values)
    return _without(values, pc.equal(values, ""))


def profile_columns(scan: Scan, names: Sequence[str], usage: Usage) -> list[Profile]:
    def kinds_by_column(batch: pa.Table, _start: int) -> list[Counter[Kind]]:
        # The columns are joined end to end, so that each pattern is compiled once for hundreds of them.
        kinds = kinds_of(pa.concat_arrays([plain(batch[name]).cast(pa.large_string()) for name in names]))
        return [_counted(each) for each in kinds.reshape(len(names), len(batch))]

    counts: dict[str, Counter[Kind]] = {name: Counter() for name in names}
    for batch in each_batch(scan, names, kinds_by_column) if names else ():
        for name, found in zip(names, batch, strict=True):
            counts[name].update(found)
    return [profile_of(name, counts[name], ArrowText(scan, name), usage) for name in names]


def typed(
    scan: Scan, schema: pa.Schema, profiles: Sequence[Profile], types: Mapping[str, ColumnType]
) -> Scan:
    casts = {each.name: partial(_cast, each, types[each.name]) for each in profiles}
    changed = {name: _TYPES[kind.sql] for name, kind in types.items() if kind.sql in _TYPES}
    schema = pa.schema(each.with_type(changed.get(each.name, each.type)) for each in schema)
    return converted(scan, schema, casts)


def converted(scan: Scan, schema: pa.Schema, functions: Mapping[str, Callable[[pa.Array], pa.Array]]) -> Scan:
    """The scan with a function applied to some of its columns."""

    def change(rows: pa.Table, names: Sequence[str]) -> pa.Table:
        changed = {name: functions[name](plain(rows[name])) for name in functions.keys() & names}
        return pa.table({name: changed.get(name, rows[name]) for name in names})

    return MappedScan(schema, scan, change)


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
    rewrites = ((rf"\A\+|[{thousands}{GROUP_MARKS}]", ""), (",", "."), (MINUS, "-"))
    return _rewritten(values, rewrites).cast(pa.float64())


def _try_cast(values: pa.Array, to: str) -> pa.Array:
    """Null where the cast fails. Arrow is tried first for speed, but only DuckDB has a `try_cast`."""
    if to == "timestamp":  # DuckDB wants the seconds. Times with a zone come out in UTC
        values = _rewritten(values, _WITH_SECONDS)
    else:
        with suppress(pa.ArrowInvalid):
            return values.cast(_TYPES[to])
    from survtmle_spark.engines.sql.database import Database, Operand

    sql = f"try_cast(c0 AS {'timestamptz' if to == 'timestamp' else to})"
    found = Database().values(sql, [Operand("field", values.type)], pa.table({"field": values}))
    return plain(found).cast(_TYPES[to])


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


def _counted(kinds: Array) -> Counter[Kind]:
    return Counter({Kind(kind): count for kind, count in enumerate(np.bincount(kinds).tolist()) if count})
