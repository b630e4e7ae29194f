"""Spark's casts in DuckDB's SQL. DuckDB's own round where Spark truncates, and parse text differently."""

from datetime import datetime, timezone

from survtmle_spark.engines.sql.pieces import Piece, UntranslatableError, common_type, piece, string
from survtmle_spark.engines.sql.types import (
    FLOATS,
    INTEGER_DIGITS,
    MOMENTS,
    digits_of,
    is_decimal,
    is_exact,
    is_number,
)

_BLANK = r"[\x00-\x20]*"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_DAY = r"\d{4}-\d\d?-\d\d?"
_CLOCK = r"[ T](?:[01]?\d|2[0-3])(?::\d\d?(?::\d\d?(?:\.\d*)?)?)?"
_ZONE = r" ?(?:Z|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[A-Z]{3}|[A-Z]\w+(?:/[\w-]+)+)"

# When the clocks go back, a local time occurs twice. Spark takes the first, and DuckDB the second.
_FIRST_TIME = "CASE WHEN CAST(#1 AS timestamp) = #0 THEN #1 ELSE CAST(#0 AS timestamptz) END"
# Java prints a float in full from 0.001 up to ten million, and in the form 1.5E10 outside that range.
_FLOAT_AS_TEXT = r"""CASE WHEN isnan(#0) THEN 'NaN'
    WHEN isinf(#0) THEN replace(CAST(#0 AS string), 'inf', 'Infinity')
    WHEN #0 = 0 OR (abs(#0) >= 0.001 AND abs(#0) < 1e7) THEN CAST(#0 AS string)
    ELSE if(#0 < 0, '-', '') || regexp_replace(regexp_replace(
        trim(regexp_replace(CAST(#0 AS string), 'e.*|[-.]', '', 'g'), '0'), '^(.)$', '\10'), '^.', '\0.')
        || 'E' || CAST(split_part(printf('%.15e', CAST(CAST(#0 AS string) AS double)), 'e', 2) AS int) END"""


def cast(value: Piece, to: str, *, strict: bool = False) -> Piece:
    """A failed cast gives null. `strict` is for `try_cast`, which does not read '3.7' as the integer 3."""
    source = value.type
    if source == to:
        return value
    if source == "null":
        return piece(to, f"CAST(NULL AS {'int' if to in ('days', 'months') else to})")
    if source == "string":
        return _from_text(value, to, strict)
    if to == "string":
        return _as_text(value)
    if (source, to) == ("timestamp", "timestamptz"):
        return piece(to, _FIRST_TIME, value, piece(to, "CAST(#0 AS timestamptz) - INTERVAL 1 HOUR", value))
    if (source, to) == ("time", "timestamp"):
        return piece(to, "DATE '1970-01-01' + #0", value)
    if source in MOMENTS and to in MOMENTS:
        return piece(to, f"CAST(#0 AS {to})", value)
    if source in MOMENTS[1:] and is_number(to):
        seconds = piece("double", "epoch_us(#0) / 1e6", cast(value, "timestamptz"))
        return cast(piece("double", "floor(#0)", seconds) if to in INTEGER_DIGITS else seconds, to)
    if is_number(source) and to == "timestamptz":
        micros = cast(piece("double", "#0 * 1e6", cast(value, "double")), "bigint")
        return piece(to, "timezone('UTC', make_timestamp(#0))", micros)
    if source in ("days", "months") and to == "interval":
        return piece(to, f"to_{source}(CAST(#0 AS int))", value)
    if is_number(source) and to == "boolean":
        return piece(to, "#0 <> 0", value)
    if (is_number(source) or source in ("boolean", "days")) and is_number(to):
        return _as_number(value, to)
    raise UntranslatableError(f"it takes a {source} value as {to}")


def local_time(value: Piece) -> Piece:
    """The time in the expression's zone. As in Spark, text with an offset is converted to that zone."""
    return cast(cast(value, "timestamptz") if value.type == "string" else value, "timestamp")


def now() -> Piece:
    """The time of compilation as a constant, so that every pass over the table keeps the same rows."""
    return piece("timestamptz", "CAST(#0 AS timestamptz)", string(datetime.now(timezone.utc).isoformat()))


def alike(*pieces: Piece) -> list[Piece]:
    to = common_type(pieces)
    return [cast(each, "int" if to == "null" else to) for each in pieces]


def rounded(value: Piece, places: int, *, to_even: bool = False) -> Piece:
    """Rounds a double by its printed digits, as Spark does: 1.005 gives 1.01, though it is stored as less."""
    up, down = ("*", "/") if places >= 0 else ("/", "*")
    unit = f"1e{abs(places)}"
    below = piece("double", f"floor(abs(#0) {up} {unit})", value)
    half = f"(#1 + 0.5) {down} {unit}"
    goes_up = f"abs(#0) > {half} OR (abs(#0) = {half} AND #1 % 2 = 1)" if to_even else f"abs(#0) >= {half}"
    result = f"sign(#0) * (#1 + CAST({goes_up} AS int)) {down} {unit} + 0"
    return piece("double", f"CASE WHEN #1 < 4e15 THEN {result} ELSE #0 END", value, below)


def _as_number(value: Piece, to: str) -> Piece:
    if to in INTEGER_DIGITS and (value.type in FLOATS or is_decimal(value.type)):
        value = piece(value.type, "trunc(#0)", value)
    elif is_decimal(to) and value.type in FLOATS:
        value = piece("string", "CAST(CAST(#0 AS double) AS string)", value)  # to round its printed digits
    elif to in FLOATS and is_decimal(value.type) and value.literal:
        return Piece(f"CAST('{value.literal}' AS {to})", to, value.literal)
    elif is_exact(value.type) and is_decimal(to) and digits_of(to)[1] < digits_of(value.type)[1]:
        value = piece(value.type, f"round(#0, {digits_of(to)[1]})", value)
    return piece(to, f"TRY_CAST(#0 AS {to})", value)


def _from_text(value: Piece, to: str, strict: bool) -> Piece:
    def matching(pattern: str, rest: str = "") -> Piece:
        return piece("string", f"regexp_extract(#0, '^{_BLANK}({pattern}){rest}{_BLANK}$', 1)", value)

    if to in ("timestamptz", "time"):  # Spark puts a time of day, such as '08:30', on today's date.
        dated = rf"regexp_replace(#0, '^{_BLANK}(?:T(\d)|(\d\d?:))', #1 || ' \1\2')"
        value = piece("string", dated, value, _as_text(cast(now(), "date")))
    if to in INTEGER_DIGITS and strict:
        text = matching(r"[+-]?\d+")
    elif to in INTEGER_DIGITS:
        whole = r"regexp_replace(#0, '^([+-]?)(\d*)\.\d*', '\10\2')"
        text = piece("string", whole, matching(r"[+-]?\d*(?:\.\d*)?"))
    elif to in FLOATS:
        text = matching(f"{_NUMBER}|(?i:[+-]?inf(?:inity)?|nan)", "[dDfF]?")
    elif is_decimal(to):
        text = matching(_NUMBER)
    elif to == "boolean":
        text = matching("(?i:t|true|y|yes|1|f|false|n|no|0)")
        return piece(to, "lower(left(nullif(#0, ''), 1)) IN ('t', 'y', '1')", text)
    elif to == "date":
        text = _whole_day(matching(rf"{_DAY}(?:[ T].*)?|\d{{4}}(?:-\d\d?)?"))
        text = piece("string", "regexp_replace(#0, '[ T].*', '')", text)
    elif to in (*MOMENTS, "time"):
        text = _whole_day(matching(rf"{_DAY}(?:{_CLOCK}(?:{_ZONE})?)?|\d{{4}}(?:-\d\d?)?"))
        text = piece("string", r"regexp_replace(#0, '[ T]\d\d?$', '\0:00')", text)
        without_zone = piece("string", rf"regexp_replace(#0, '(:[\d.]+){_ZONE}$', '\1')", text)
        if to == "time":
            return piece(to, "CAST(TRY_CAST(#0 AS timestamp) AS time)", without_zone)
        text = without_zone if to == "timestamp" else _with_plain_zone(text)
    else:
        raise UntranslatableError(f"it takes text as {to}")
    return piece(to, f"TRY_CAST(#0 AS {to})", text)


def _whole_day(text: Piece) -> Piece:
    """Completes '2024' and '2024-02' to the first day of that year or month."""
    month = r"regexp_replace(#0, '^\d{4}$', '\0-01')"
    return piece("string", rf"regexp_replace({month}, '^\d{{4}}-\d\d?$', '\0-01')", text)


def _with_plain_zone(text: Piece) -> Piece:
    """Rewrites the zone after a time into a form that DuckDB reads: '+02:00', or a name after a blank."""
    for pattern, plain in (
        (r"(:[\d.]+) ?(?:UTC|GMT)?([+-]|Z$)", r"\1\2"),
        (r"(:[\d.]+[+-])(\d(?::|$))", r"\10\2"),
        (r"(:[\d.]+)([A-Z]\w)", r"\1 \2"),
    ):
        text = piece("string", f"regexp_replace(#0, '{pattern}', '{plain}')", text)
    return text


def _as_text(value: Piece) -> Piece:
    if value.type in FLOATS:
        return piece("string", _FLOAT_AS_TEXT, value)
    if value.type in MOMENTS[1:]:
        return piece("string", "CAST(#0 AS string)", cast(value, "timestamp"))
    if is_decimal(value.type):
        return piece("string", r"regexp_replace(CAST(#0 AS string), '^(-?)\.', '\10.')", value)
    if value.type in (*INTEGER_DIGITS, "boolean", "date", "time"):
        return piece("string", "CAST(#0 AS string)", value)
    raise UntranslatableError(f"it takes a {value.type} value as text")
