"""A piece of DuckDB's SQL with the type that Spark would give it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from survtmle_spark.engines.sql.types import MOST_DIGITS, decimal, wider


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
        if (found := wider(common, each.type)) is None:
            raise UntranslatableError(f"it mixes {common} and {each.type} values, and casts neither")
        common = found
    return common
