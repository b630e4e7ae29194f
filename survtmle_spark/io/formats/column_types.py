"""Choosing a text column's type from the kinds of all its fields, so that none becomes null in silence."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from survtmle_spark.errors import DataError, listing, refuse
from survtmle_spark.io.formats import dates
from survtmle_spark.io.formats.field_kinds import ONLY_CURRENCY, UNFORMATTING, Kind, Rewrites
from survtmle_spark.io.locations import quoted
from survtmle_spark.io.usage import Usage, Use, fold

_NUMBERS = frozenset(kind for kind in Kind if Kind.INTEGER <= kind < Kind.FORMATTED)
_FORMATTED = frozenset({Kind.FORMATTED, Kind.PERCENT})
_CODES = frozenset({Kind.PADDED, Kind.CODE})
_DATES = frozenset({Kind.DATE, Kind.TIMESTAMP})
_ANSWERS = frozenset({Kind.TRUTH, Kind.YES_NO})
_MARKS = {Kind.POINT: ".", Kind.COMMA: ","}
_UNSURE = {Kind.POINT_OR_THOUSANDS: ".", Kind.COMMA_OR_THOUSANDS: ","}
# Some real codes are all digits. From this share on, the column is more likely numbers with faults in it.
_SUSPECT_SHARE = 0.1
_MOST_DATES = 100_000


class TextColumn(Protocol):
    """An engine's column of trimmed text. Each call of `counts` or `distinct` scans it again."""

    def counts(self) -> Counter[Kind]: ...

    def distinct(self, kinds: Collection[Kind], most: int) -> list[str]: ...

    def rewritten(self, rewrites: Rewrites) -> "TextColumn": ...


@dataclass(frozen=True)
class Profile:
    """One column's fields, counted by kind."""

    name: str
    counts: Counter[Kind]
    column: TextColumn
    is_label: bool = False  # any text is allowed
    may_be_code: bool = False  # the job can take it as a category
    must_be_date: bool = False  # SQL would misread dates left as written, so even a label's are converted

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
    seen: frozenset[str] = frozenset()  # the marks that other numbers in the file prove
    point_is_usual: bool = True  # false in a file separated by semicolons, which suggest a decimal comma


@dataclass(frozen=True)
class ColumnType:
    sql: str  # bigint, double, boolean, date, timestamp or string
    decimal: str | None = None
    keeps_missing_words: bool = False  # whether NA, NULL and the like stay text
    note: str | None = None
    rewrites: Rewrites = ()  # applied before the cast


def profile_of(name: str, counts: Counter[Kind], column: TextColumn, usage: Usage) -> Profile:
    may_be_code = fold(name) in usage.named and not usage.is_quantity(name)
    use = usage.in_sql_as(name)
    must_be_date = bool(use & (Use.DATE | Use.OTHER)) and not use & Use.TEXT
    return Profile(name, counts, column, usage.allows_text(name), may_be_code, must_be_date)


def choose_all(profiles: Collection[Profile], decimals: Decimals) -> dict[str, ColumnType]:
    """The type of each column. One error names all the columns whose fields fit no type."""
    bare = [_unformatted(profile) for profile in profiles]
    numeric = [profile for profile in bare if profile.kinds <= _NUMBERS]
    seen = {mark for profile in numeric for kind, mark in _MARKS.items() if kind in profile.kinds}
    types, problems = {}, []
    for profile, unformatted in zip(profiles, bare, strict=True):
        try:
            chosen = _choose(unformatted, replace(decimals, seen=decimals.seen | seen))
            types[profile.name] = chosen if unformatted is profile else _formatted(profile, chosen)
        except DataError as problem:
            problems.append(str(problem))
    refuse(DataError, problems)
    return types


def notes_of(types: Mapping[str, ColumnType]) -> tuple[str, ...]:
    return tuple(kind.note for kind in types.values() if kind.note)


def _unformatted(profile: Profile) -> Profile:
    """The column without currency signs, percent signs and brackets, if that leaves only numbers."""
    if profile.is_label or not profile.kinds & _FORMATTED or not profile.kinds <= _NUMBERS | _FORMATTED:
        return profile
    column = profile.column.rewritten(UNFORMATTING)
    bare = replace(profile, counts=column.counts(), column=column)
    return bare if bare.kinds <= _NUMBERS else profile


def _formatted(profile: Profile, bare: ColumnType) -> ColumnType:
    """The type of numbers formatted as in a spreadsheet, given that of the bare numbers. Units must agree."""
    name, is_percent = profile.name, Kind.PERCENT in profile.kinds
    if is_percent and (others := profile.kinds - {Kind.PERCENT}):
        units = [*profile.examples([Kind.PERCENT])[:1], *profile.examples(others)[:1]]
    else:
        units = sorted(profile.column.rewritten(ONLY_CURRENCY).distinct([Kind.WORD], 3))
    if len(units) > 1:
        raise DataError(f"Column {name!r} holds numbers in several units: {listing(units)}. Use one of them.")
    if bare.sql == "string" and not is_percent:
        return replace(bare, rewrites=UNFORMATTING)
    meaning = "5% is 0.05" if is_percent else "a currency sign is dropped, and (5) and 5- are −5"
    note = (
        f"Column {name!r} has {_fields(profile, _FORMATTED)} such as {profile.examples(_FORMATTED)[0]!r}, "
        f"read as a spreadsheet means them: {meaning}."
    )
    rewrites = (*UNFORMATTING, (r"\A(.+)\z", r"\1e-2")) if is_percent else UNFORMATTING
    return ColumnType("double", bare.decimal, note=note, rewrites=rewrites)


def _choose(profile: Profile, decimals: Decimals) -> ColumnType:
    kinds = profile.kinds
    if not kinds:
        return ColumnType("string", keeps_missing_words=True) if profile.is_label else ColumnType("double")
    if kinds == {Kind.INTEGER}:
        return ColumnType("bigint")
    if kinds <= _NUMBERS:
        return _number(profile, decimals)
    if kinds <= _DATES:
        return ColumnType("timestamp" if Kind.TIMESTAMP in kinds else "date")
    if kinds <= _DATES | {Kind.LOCAL_DATE} and (profile.must_be_date or not profile.is_label):
        if found := _local_dates(profile):
            return found
        _refuse_mixtures(profile)
    if kinds <= _ANSWERS:
        return ColumnType("boolean" if kinds == {Kind.TRUTH} else "string")
    if not profile.is_label:
        _refuse_mixtures(profile)
    return ColumnType("string", keeps_missing_words=True, note=_text_note(profile))


def _number(profile: Profile, decimals: Decimals) -> ColumnType:
    if profile.is_label and profile.kinds & _CODES:  # 007 is not 7
        return ColumnType("string")
    if profile.may_be_code and Kind.PADDED in profile.kinds and profile.kinds <= _CODES | {Kind.INTEGER}:
        note = (
            f"Column {profile.name!r} has leading zeros, so it is read as codes, each a category. If it is a "
            f"quantity, `derive` it again as cast({quoted(profile.name)} AS double)."
        )
        return ColumnType("string", note=note)
    try:
        return ColumnType("double", _decimal_mark(profile, decimals))
    except DataError:
        if profile.is_label:
            return ColumnType("string")
        raise


def _local_dates(profile: Profile) -> ColumnType | None:
    """None unless exactly one order of day and month makes a date of every field."""
    days = profile.column.rewritten(dates.SAME_TIME)
    readings = dates.readings(days.distinct([Kind.LOCAL_DATE], _MOST_DATES))
    if len(readings) != 1:
        return None
    ((order, rewrites),) = readings.items()
    iso = profile.column.rewritten(((r"\A(\d{4}-\d\d-\d\d).*", r"\1"),))
    if order and profile.kinds & _DATES and dates.are_half_converted(iso.distinct([Kind.DATE], _MOST_DATES)):
        return None
    kinds = replace(profile, counts=profile.column.rewritten(rewrites).counts()).kinds
    example = profile.examples([Kind.LOCAL_DATE])[0]
    note = f"Column {profile.name!r} is read as dates{order and ', ' + order}, as in {example!r}."
    sql = "timestamp" if Kind.TIMESTAMP in kinds else "date"
    return ColumnType(sql, note=note, rewrites=rewrites) if kinds <= _DATES else None


def _decimal_mark(profile: Profile, decimals: Decimals) -> str | None:
    proven = {mark: kind for kind, mark in _MARKS.items() if kind in profile.kinds}
    unsure = profile.kinds & set(_UNSURE)
    if decimals.given and (against := [kind for mark, kind in proven.items() if mark != decimals.given]):
        raise DataError(
            f"`csv_decimal` is {decimals.given!r}, but column {profile.name!r} holds "
            f"{listing(profile.examples(against))}. Mend those fields or the setting."
        )
    if len(proven) == 2:
        point, comma = (profile.examples([kind])[0] for kind in _MARKS)
        raise DataError(
            f"Column {profile.name!r} has both decimal marks, as in {point!r} and {comma!r}. Use one of them."
        )
    if not proven and not unsure:
        return None
    known = {decimals.given} if decimals.given else set(proven) or set(decimals.seen)
    if unsure == {Kind.POINT_OR_THOUSANDS} and not known and decimals.point_is_usual:
        return "."
    if len(known) == 1:
        return known.pop()
    raise DataError(
        f"Column {profile.name!r} holds {listing(profile.examples(unsure))}, where the mark could separate "
        "decimals or thousands. Set `csv_decimal` to '.' or ','."
    )


def _refuse_mixtures(profile: Profile) -> None:
    name, column = profile.name, quoted(profile.name)
    otherwise = f"If {name!r} holds categories, list it in `categorical`."
    enough = _SUSPECT_SHARE * profile.count(profile.kinds)
    if profile.count(_NUMBERS | _FORMATTED) >= enough:
        strays = profile.kinds - _NUMBERS - _FORMATTED or _FORMATTED
        raise DataError(
            f"Column {name!r} looks numeric, but has {_fields(profile, strays)} with no plain number: "
            f"{listing(profile.examples(strays))}. Mend or empty them, or `derive` a new column from "
            f"try_cast({column} AS double), which makes them missing. {otherwise}"
        )
    if profile.count(_DATES | {Kind.LOCAL_DATE}) >= enough:
        strays = profile.kinds - _DATES - {Kind.LOCAL_DATE} or {Kind.LOCAL_DATE}
        is_ambiguous = Kind.LOCAL_DATE in strays
        fault = "of which the day, month and year are in doubt" if is_ambiguous else "with no date"
        raise DataError(
            f"Column {name!r} looks like dates, but has {_fields(profile, strays)} {fault}: "
            f"{listing(profile.examples(strays))}. Mend them, or `derive` a new column that states the "
            f"order, such as to_date({column}, 'd/M/y'). {otherwise}"
        )


def _fields(profile: Profile, kinds: Iterable[Kind]) -> str:
    count = profile.count(kinds)
    return "1 field" if count == 1 else f"{count:,} fields"


def _text_note(profile: Profile) -> str | None:
    if not profile.is_label and (numbers := profile.count(_NUMBERS)):
        return f"Column {profile.name!r} is read as text, though {numbers:,} of its fields are numbers."
    if missing := profile.counts[Kind.MISSING]:
        return (
            f"Column {profile.name!r} is text, so words such as NA or NULL in it ({missing:,} fields) "
            "are a category, not missing."
        )
    return None
