"""Choosing a text column's type from the kinds of all its fields, so that none becomes null in silence."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from survtmle_spark.errors import DataError, listing, refuse
from survtmle_spark.io.formats.field_kinds import ONLY_CURRENCY, UNDRESSING, Kind, Rewrites
from survtmle_spark.io.locations import quoted
from survtmle_spark.io.usage import Usage, fold

_NUMBERS = frozenset(kind for kind in Kind if Kind.INTEGER <= kind < Kind.DRESSED)
_DRESSED = frozenset({Kind.DRESSED, Kind.PERCENT})
_CODES = frozenset({Kind.PADDED, Kind.CODE})
_DATES = frozenset({Kind.DATE, Kind.TIMESTAMP})
_ANSWERS = frozenset({Kind.TRUTH, Kind.YES_NO})
_MARKS = {Kind.POINT: ".", Kind.COMMA: ","}
_UNSURE = {Kind.POINT_OR_THOUSANDS: ".", Kind.COMMA_OR_THOUSANDS: ","}
# Some real codes are all digits. From this share on, the column is more likely numbers with faults in it.
_SUSPECT_SHARE = 0.1


class TextColumn(Protocol):
    """An engine's column of trimmed text. Each question reads it again, so few are asked."""

    def counts(self) -> Counter[Kind]: ...

    def distinct(self, kinds: Collection[Kind], most: int) -> list[str]: ...

    def rewritten(self, rewrites: Rewrites) -> TextColumn: ...


@dataclass(frozen=True)
class Census:
    """One column's fields, counted by kind."""

    name: str
    counts: Counter[Kind]
    column: TextColumn
    is_label: bool = False  # any text is allowed
    may_be_code: bool = False  # the job can take it as a category

    def examples(self, kinds: Collection[Kind]) -> list[str]:
        return [value[:60] for value in sorted(self.column.distinct(kinds, 3))]

    @property
    def kinds(self) -> set[Kind]:
        return set(self.counts) - {Kind.EMPTY, Kind.MISSING}

    def count(self, kinds: Iterable[Kind]) -> int:
        return sum(self.counts[kind] for kind in kinds)


@dataclass(frozen=True)
class Decimals:
    """What is known of the file's decimal mark."""

    given: str | None = None
    seen: frozenset[str] = frozenset()
    point_is_usual: bool = True  # not in a file with semicolons, which are there to free the comma


@dataclass(frozen=True)
class ColumnType:
    sql: str  # bigint, double, boolean, date, timestamp or string
    decimal: str | None = None
    keeps_missing_words: bool = False
    note: str | None = None
    rewrites: Rewrites = ()  # to make before the cast


def census_of(name: str, counts: Counter[Kind], column: TextColumn, usage: Usage) -> Census:
    may_be_code = fold(name) in usage.named and fold(name) not in map(fold, usage.quantities)
    return Census(name, counts, column, usage.allows_text(name), may_be_code)


def choose_all(censuses: Collection[Census], decimals: Decimals) -> dict[str, ColumnType]:
    """Refuses, all at once, the columns that have no type."""
    bare = [_undressed(census) for census in censuses]
    numeric = [census for census in bare if census.kinds <= _NUMBERS]
    seen = {mark for census in numeric for kind, mark in _MARKS.items() if kind in census.kinds}
    types, problems = {}, []
    for census, undressed in zip(censuses, bare, strict=True):
        try:
            chosen = _choose(undressed, replace(decimals, seen=decimals.seen | seen))
            types[census.name] = chosen if undressed is census else _dressed(census, chosen)
        except DataError as problem:
            problems.append(str(problem))
    refuse(DataError, problems)
    return types


def notes_of(types: Mapping[str, ColumnType]) -> tuple[str, ...]:
    return tuple(kind.note for kind in types.values() if kind.note)


def _undressed(census: Census) -> Census:
    if census.is_label or not census.kinds & _DRESSED or not census.kinds <= _NUMBERS | _DRESSED:
        return census
    column = census.column.rewritten(UNDRESSING)
    bare = replace(census, counts=column.counts(), column=column)
    return bare if bare.kinds <= _NUMBERS else census


def _dressed(census: Census, bare: ColumnType) -> ColumnType:
    """Numbers as a spreadsheet shows them, if all are in one unit."""
    name, is_percent = census.name, Kind.PERCENT in census.kinds
    if is_percent and (others := census.kinds - {Kind.PERCENT}):
        units = [*census.examples([Kind.PERCENT])[:1], *census.examples(others)[:1]]
    else:
        units = sorted(census.column.rewritten(ONLY_CURRENCY).distinct([Kind.WORD], 3))
    if len(units) > 1:
        raise DataError(f"Column {name!r} holds numbers in several units: {listing(units)}. Use one of them.")
    if bare.sql == "string" and not is_percent:
        return replace(bare, rewrites=UNDRESSING)
    meaning = "5% is 0.05" if is_percent else "a currency sign is dropped, and (5) and 5- are −5"
    note = (
        f"Column {name!r} has {_fields(census, _DRESSED)} such as {census.examples(_DRESSED)[0]!r}, "
        f"read as a spreadsheet means them: {meaning}."
    )
    if is_percent:
        return ColumnType("double", bare.decimal, note=note, rewrites=(*UNDRESSING, (r"\A(.+)\z", r"\1e-2")))
    return ColumnType("double", bare.decimal, note=note, rewrites=UNDRESSING)


def _choose(census: Census, decimals: Decimals) -> ColumnType:
    kinds = census.kinds
    if not kinds:
        return ColumnType("string", keeps_missing_words=True) if census.is_label else ColumnType("double")
    if kinds == {Kind.INTEGER}:
        return ColumnType("bigint")
    if kinds <= _NUMBERS:
        return _number(census, decimals)
    if kinds <= _DATES:
        return ColumnType("timestamp" if Kind.TIMESTAMP in kinds else "date")
    if kinds <= _ANSWERS:
        return ColumnType("boolean" if kinds == {Kind.TRUTH} else "string")
    if not census.is_label:
        _refuse_mixtures(census)
    return ColumnType("string", keeps_missing_words=True, note=_text_note(census))


def _number(census: Census, decimals: Decimals) -> ColumnType:
    if census.is_label and census.kinds & _CODES:  # 007 is not 7
        return ColumnType("string")
    if census.may_be_code and Kind.PADDED in census.kinds and census.kinds <= _CODES | {Kind.INTEGER}:
        note = (
            f"Column {census.name!r} has leading zeros, so it is read as codes, each a category. If it is a "
            f"quantity, `derive` it again as cast({quoted(census.name)} AS double)."
        )
        return ColumnType("string", note=note)
    try:
        return ColumnType("double", _decimal_mark(census, decimals))
    except DataError:
        if census.is_label:
            return ColumnType("string")
        raise


def _decimal_mark(census: Census, decimals: Decimals) -> str | None:
    proven = {mark: kind for kind, mark in _MARKS.items() if kind in census.kinds}
    unsure = census.kinds & set(_UNSURE)
    if decimals.given and (against := [kind for mark, kind in proven.items() if mark != decimals.given]):
        raise DataError(
            f"`csv_decimal` is {decimals.given!r}, but column {census.name!r} holds "
            f"{listing(census.examples(against))}. Mend those fields or the setting."
        )
    if len(proven) == 2:
        point, comma = (census.examples([kind])[0] for kind in _MARKS)
        raise DataError(
            f"Column {census.name!r} has both decimal marks, as in {point!r} and {comma!r}. Use one of them."
        )
    if not proven and not unsure:
        return None
    known = {decimals.given} if decimals.given else set(proven) or set(decimals.seen)
    if unsure == {Kind.POINT_OR_THOUSANDS} and not known and decimals.point_is_usual:
        return "."
    if len(known) == 1:
        return known.pop()
    raise DataError(
        f"Column {census.name!r} holds {listing(census.examples(unsure))}, where the mark could separate "
        "decimals or thousands. Set `csv_decimal` to '.' or ','."
    )


def _refuse_mixtures(census: Census) -> None:
    name, column = census.name, quoted(census.name)
    otherwise = f"If {name!r} holds categories, list it in `categorical`."
    enough = _SUSPECT_SHARE * census.count(census.kinds)
    if census.count(_NUMBERS | _DRESSED) >= enough:
        strays = census.kinds - _NUMBERS - _DRESSED or _DRESSED
        raise DataError(
            f"Column {name!r} looks numeric, but has {_fields(census, strays)} with no plain number: "
            f"{listing(census.examples(strays))}. Mend or empty them, or `derive` a new column from "
            f"try_cast({column} AS double), which makes them missing. {otherwise}"
        )
    if census.count(_DATES | {Kind.LOCAL_DATE}) >= enough:
        strays = census.kinds - _DATES
        raise DataError(
            f"Column {name!r} looks like dates, but has {_fields(census, strays)} with no date written as "
            f"2024-01-31: {listing(census.examples(strays))}. Mend them, or `derive` a new column that "
            f"states the order, such as to_date({column}, 'd/M/y'). {otherwise}"
        )


def _fields(census: Census, kinds: Iterable[Kind]) -> str:
    count = census.count(kinds)
    return "1 field" if count == 1 else f"{count:,} fields"


def _text_note(census: Census) -> str | None:
    if not census.is_label and (numbers := census.count(_NUMBERS)):
        return f"Column {census.name!r} is read as text, though {numbers:,} of its fields are numbers."
    if missing := census.counts[Kind.MISSING]:
        return (
            f"Column {census.name!r} is text, so words such as NA or NULL in it ({missing:,} fields) "
            "are a category, not missing."
        )
    return None
