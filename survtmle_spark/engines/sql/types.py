"""Spark's types under DuckDB's names, and its rules for mixing them."""

import re

import pyarrow as pa

INTEGER_DIGITS = {"tinyint": 3, "smallint": 5, "int": 10, "bigint": 20}
FLOATS = ("float", "double")
MOMENTS = ("date", "timestamp", "timestamptz")  # `timestamp` has no time zone, like Spark's timestamp_ntz
SPANS = ("days", "months", "interval")  # DuckDB holds days and months as integers
MOST_DIGITS = 38

_OF_ARROW = {
    **{"int8": "tinyint", "int16": "smallint", "int32": "int", "int64": "bigint"},
    **{"uint8": "smallint", "uint16": "int", "uint32": "bigint", "uint64": "decimal(20,0)"},
    **{"halffloat": "float", "float": "float", "double": "double", "bool": "boolean", "null": "null"},
    **{"string": "string", "large_string": "string", "string_view": "string"},
    **{"date32": "date", "date64": "date", "duration": "interval", "time32": "time", "time64": "time"},
}


def type_of(arrow: pa.DataType) -> str:
    if pa.types.is_dictionary(arrow):
        return type_of(arrow.value_type)
    if pa.types.is_timestamp(arrow):
        return "timestamptz" if arrow.tz else "timestamp"
    if pa.types.is_decimal(arrow) and arrow.precision <= MOST_DIGITS:
        return decimal(arrow.precision, arrow.scale)
    if pa.types.is_list(arrow) or pa.types.is_large_list(arrow):
        return "other" if (item := type_of(arrow.value_type)) in ("other", "null") else f"{item}[]"
    return _OF_ARROW.get(str(arrow).partition("[")[0], "other")


def decimal(digits: int, scale: int) -> str:
    """Spark's decimal type. Beyond 38 digits it drops decimal places first, but keeps at least six."""
    if digits > MOST_DIGITS:
        digits, scale = MOST_DIGITS, max(MOST_DIGITS - (digits - scale), min(scale, 6))
    return f"decimal({digits},{scale})"


def is_decimal(type: str) -> bool:
    return type.startswith("decimal") and type.endswith(")")


def is_exact(type: str) -> bool:
    return type in INTEGER_DIGITS or is_decimal(type)


def is_number(type: str) -> bool:
    return is_exact(type) or type in FLOATS


def digits_of(type: str) -> tuple[int, int]:
    """The precision and scale of an integer or decimal type."""
    if type in INTEGER_DIGITS:
        return INTEGER_DIGITS[type], 0
    digits, scale = re.findall(r"\d+", type)
    return int(digits), int(scale)


def wider(one: str, other: str) -> str | None:
    """The type to which Spark casts values of both types, if there is one."""
    both = {one, other} - {"null"}
    if len(both) < 2:
        return both.pop() if both else "null"
    if both <= set(INTEGER_DIGITS):
        return max(both, key=INTEGER_DIGITS.__getitem__)
    if all(map(is_exact, both)):
        sizes = [digits_of(each) for each in both]
        whole, scale = max(digits - scale for digits, scale in sizes), max(scale for _, scale in sizes)
        return decimal(min(whole + scale, MOST_DIGITS), min(scale, MOST_DIGITS - whole))
    if all(map(is_number, both)):
        return "double"
    if both <= {"string", *MOMENTS}:
        return max(both - {"string"}, key=MOMENTS.index)
    if both == {"days", "interval"}:
        return "interval"
    return "time" if both == {"string", "time"} else None
