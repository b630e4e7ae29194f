"""Pieces of DuckDB's SQL, each with the type that Spark would give it, and Spark's rules for mixing types."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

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


def _wider(one: str, other: str) -> str | None:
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


class UntranslatableError(Exception):
    """Carries only the reason. It is raised again as `NeedsSparkError`, with the setting and the cure."""


@dataclass(frozen=True)
class Piece:
    sql: str
    type: str  # DuckDB's name for it, or one of our own: null, days, months or other
    literal: str | None = None  # its text, if the user wrote a constant
    ordered: str | None = None  # the column's name, if this is an ordered category of text
    recoded: bool = False  # whether a function has been applied to that category, which loses its order

    @property
    def text(self) -> str:
        """The constant's text, for an argument such as a pattern that is needed before any row is read."""
        if self.literal is None:
            raise UntranslatableError("a pattern, format, unit or scale is not a constant")
        return self.literal


NULL = Piece("NULL", "null")
# An entry is `"name|alias": builder`, or `"name|alias(argument types) result type": SQL`. In the SQL, #0 is
# the first argument and #name the name. A call takes the first entry that has its number of arguments.
Functions = dict[str, str | Callable[..., Piece]]


def piece(type: str, template: str, *arguments: Piece) -> Piece:
    """`#0` in the template stands for the first argument."""
    return Piece("(" + re.sub(r"#(\d+)", lambda at: arguments[int(at[1])].sql, template) + ")", type)


def string(text: str) -> Piece:
    return Piece("'" + text.replace("'", "''") + "'", "string", text)


def number(text: str) -> Piece:
    whole, point, fraction = text.lstrip("-").partition(".")
    digits = max(len(whole.lstrip("0")) + len(fraction), 1)
    if "e" in text.lower() or digits > MOST_DIGITS:
        type = "double"
    elif point or not -(2**63) <= int(text) < 2**63:
        type = decimal(digits, len(fraction))
    else:
        type = "int" if -(2**31) <= int(text) < 2**31 else "bigint"
    return Piece(f"CAST({string(text).sql} AS {type})", type, text)


def common_type(pieces: Sequence[Piece]) -> str:
    common = "null"
    for each in pieces:
        if (found := _wider(common, each.type)) is None:
            raise UntranslatableError(f"it mixes {common} and {each.type} values, and casts neither")
        common = found
    return common
