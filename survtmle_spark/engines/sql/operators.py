"""Spark's arithmetic and comparisons."""

import re

from survtmle_spark.engines.sql.casts import alike, cast
from survtmle_spark.engines.sql.pieces import Piece, UntranslatableError, common_type, piece
from survtmle_spark.engines.sql.types import (
    FLOATS,
    INTEGER_DIGITS,
    MOMENTS,
    MOST_DIGITS,
    SPANS,
    decimal,
    digits_of,
    is_decimal,
    is_number,
)

_DAYS = {"day": 1, "week": 7}
MONTHS = {"month": 1, "quarter": 3, "year": 12}
MICROSECONDS = {"microsecond": 1, "millisecond": 10**3, "second": 10**6, "minute": 60 * 10**6}
MICROSECONDS |= {"hour": 3_600 * 10**6, "day": 86_400 * 10**6, "week": 7 * 86_400 * 10**6}


def numeric(value: Piece) -> Piece:
    if value.type in ("string", "null"):
        return cast(value, "double")
    if value.type == "days":
        return cast(value, "int")
    if not is_number(value.type):
        raise UntranslatableError(f"it takes a {value.type} value as a number, with no cast")
    return value


def arithmetic(operator: str, left: Piece, right: Piece) -> Piece:
    """Integers are widened to 64 bits, so they give the true value where Spark's would overflow."""
    types = {left.type, right.type}
    if operator in "+-" and (types & {*MOMENTS, "interval"} or types <= set(SPANS)):
        return _in_time(operator, left, right)
    left, right = numeric(left), numeric(right)
    type = common_type([left, right])
    if is_decimal(type):
        return _in_decimals(operator, left, right)
    type = "double" if operator == "/" else type if type in FLOATS else "bigint"
    template = f"#0 {operator} nullif(#1, 0)" if operator in "/%" else f"#0 {operator} #1"
    return piece(type, template, cast(left, type), cast(right, type))


def compare(operator: str, left: Piece, right: Piece) -> Piece:
    return piece("boolean", f"#0 {operator} #1", *comparable(left, right))


def comparable(*pieces: Piece) -> list[Piece]:
    """Casts values to one type so that they can be compared. Text takes the type of the other side."""
    typed = [each for each in pieces if each.type not in ("string", "null")]
    if any(is_number(each.type) for each in typed):
        typed = [cast(each, "int") if each.type in ("boolean", "days") else each for each in typed]
    to = common_type(typed or pieces)
    texts = [each for each in pieces if each.type == "string"]
    if texts and is_number(to):
        to = "bigint" if to in INTEGER_DIGITS and _needs_every_digit(texts, typed) else "double"
    return [cast(each, "int" if to == "null" else to) for each in pieces]


def span(count: Piece, unit: str) -> Piece:
    """An interval of `count` units. As in Spark, every full 24 hours in it count as a calendar day."""
    if unit in _DAYS or unit in MONTHS:
        type, size = ("days", _DAYS[unit]) if unit in _DAYS else ("months", MONTHS[unit])
        return piece(type, f"#0 * {size}", cast(count, "int"))
    if unit not in MICROSECONDS:
        raise UntranslatableError(f"the unit {unit!r} has no translation")
    micros = piece("bigint", f"CAST(#0 * CAST({MICROSECONDS[unit]} AS bigint) AS bigint)", count)
    day = MICROSECONDS["day"]
    return piece("interval", f"to_days(CAST(#0 // {day} AS int)) + to_microseconds(#0 % {day})", micros)


def _needs_every_digit(texts: list[Piece], numbers: list[Piece]) -> bool:
    whole_texts = all(re.fullmatch(r"-?\d{1,19}", each.literal or "") for each in texts)
    return whole_texts or any(abs(int(each.literal or 0)) > 2**53 for each in numbers)


def _in_decimals(operator: str, left: Piece, right: Piece) -> Piece:
    (p, s), (q, t) = (
        (len(each.literal.lstrip("-")), 0)
        if each.literal and each.type in INTEGER_DIGITS
        else digits_of(each.type)
        for each in (left, right)
    )
    if operator == "/":
        scale = max(6, s + q + 1)
        return _quotient(left, right, p - s + t + scale, scale)
    if operator == "%":
        both = alike(left, right)
        return piece(both[0].type, f"CAST(#0 % nullif(#1, 0) AS {both[0].type})", *both)
    digits, scale = (p + q + 1, s + t) if operator == "*" else (max(p - s, q - t) + max(s, t) + 1, max(s, t))
    if digits > MOST_DIGITS and scale > 24:  # too long for DuckDB to work out exactly
        result = arithmetic(operator, cast(left, "double"), cast(right, "double"))
    else:
        room = min(digits, MOST_DIGITS)
        operands = cast(left, decimal(room, s)), cast(right, decimal(room, t))
        result = piece(decimal(room, scale), f"CAST(#0 {operator} #1 AS {decimal(room, scale)})", *operands)
    return cast(result, decimal(digits, scale))


def _quotient(left: Piece, right: Piece, digits: int, scale: int) -> Piece:
    """Exact decimal division by scaling both sides to integers, since DuckDB would divide them as doubles."""
    type, s, t = decimal(digits, scale), digits_of(left.type)[1], digits_of(right.type)[1]
    doubles = cast(left, "double"), cast(right, "double")
    if digits + s + t >= MOST_DIGITS:
        return cast(arithmetic("/", *doubles), type)
    shift = scale + t - s
    last_place = f"CAST('1e-{scale}' AS decimal({scale + 1},{scale}))"
    whole = "CAST(CAST(#0 AS decimal(38,{})) * {} AS hugeint)"
    above = piece("other", f"{whole.format(s, 10**s)} * {10**shift}", left)
    below = piece("other", f"nullif({whole.format(t, 10**t)}, 0)", right)
    places = "(2 * #0 + sign(#0) * abs(#1)) // (2 * #1)"  # rounds a half away from zero
    exact = piece(type, f"CAST(CAST({places} AS decimal(38,0)) * {last_place} AS {type})", above, below)
    if scale > 15:
        return exact
    # Doubles hold whole numbers of 15 digits exactly, and are ten times as fast.
    places = f"CAST(round(round(#0 * 1e{s}) * 1e{shift} / nullif(round(#1 * 1e{t}), 0)) AS bigint)"
    quick = f"CAST(CAST({places} AS decimal(18,0)) * {last_place} AS {type})"
    return piece(type, f"if(abs(#0) < 1e{15 - scale - t}, {quick}, #2)", *doubles, exact)


def _in_time(operator: str, left: Piece, right: Piece) -> Piece:
    if operator == "+" and right.type in MOMENTS:
        left, right = right, left
    if left.type in SPANS:
        both = alike(left, right)
        return piece(both[0].type, f"#0 {operator} #1", *both)
    if left.type == "date" and right.type in INTEGER_DIGITS:
        right = span(right, "day")
    if left.type in MOMENTS and right.type in SPANS:
        type = "timestamptz" if (left.type, right.type) == ("date", "interval") else left.type
        template = f"CAST(#0 {operator} #1 AS {type})"
        if (type, right.type) == ("timestamptz", "interval"):  # the days first, in case the clocks change
            template = f"#0 {operator} to_days(day(#1)) {operator} (#1 - to_days(day(#1)))"
        return piece(type, template, cast(left, type), cast(right, "interval"))
    if operator == "-" and (type := common_type([left, right])) in MOMENTS:
        local, result = ("date", "days") if type == "date" else ("timestamp", "interval")
        return piece(result, "#0 - #1", cast(left, local), cast(right, local))
    raise UntranslatableError(f"{left.type} {operator} {right.type} has no translation")
