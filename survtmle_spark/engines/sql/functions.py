"""The table of functions translated here, which tests compare with Spark. sqlglot translates the rest."""

import inspect
import re
from collections.abc import Callable, Sequence
from functools import partial

from survtmle_spark.engines.sql import numbers, texts, times
from survtmle_spark.engines.sql.casts import alike, cast
from survtmle_spark.engines.sql.operators import comparable, compare
from survtmle_spark.engines.sql.pieces import NULL, Functions, Piece, UntranslatableError, piece

TYPES = {"tinyint": "tinyint", "smallint": "smallint", "int": "int", "bigint": "bigint", "float": "float"}
TYPES |= {"double": "double", "decimal": "decimal(10,0)", "string": "string", "boolean": "boolean"}
TYPES |= {"date": "date", "timestamp": "timestamptz"}


def choice(conditions: Sequence[Piece], values: Sequence[Piece]) -> Piece:
    """A CASE expression. `values` has one entry for each condition, and then one for ELSE."""
    *results, otherwise = alike(*values)
    branches = (f"WHEN {condition(a).sql} THEN {b.sql}" for a, b in zip(conditions, results, strict=True))
    return Piece(f"(CASE {' '.join(branches)} ELSE {otherwise.sql} END)", otherwise.type)


def condition(value: Piece) -> Piece:
    if value.type not in ("boolean", "null", "string"):
        raise UntranslatableError(f"it takes a {value.type} value as a condition")
    return cast(value, "boolean")


def is_null(value: Piece) -> Piece:
    return piece("boolean", "#0 IS NULL", value)


def _among(name: str, first: Piece, *others: Piece) -> Piece:
    values = alike(first, *others)
    return Piece(f"{name}({', '.join(each.sql for each in values)})", values[0].type)


def element(array: Piece, position: Piece) -> Piece:
    if not array.type.endswith("[]"):
        raise UntranslatableError("only an array's elements have a translation")
    return piece(array.type[:-2], "#0[#1]", array, cast(position, "bigint"))


def _array_contains(array: Piece, value: Piece) -> Piece:
    value = comparable(element(array, NULL), value)[1]
    found = "WHEN list_contains(#0, #1) THEN true WHEN #1 IS NOT NULL AND list_count(#0) = len(#0) THEN false"
    return piece("boolean", f"CASE {found} END", array, value)


_FUNCTIONS: Functions = {
    **{name: partial(lambda to, value: cast(value, to), to) for name, to in TYPES.items()},
    **{name: partial(_among, name) for name in ("coalesce", "greatest", "least")},
    "nvl|ifnull": lambda value, other: _among("coalesce", value, other),
    "nvl2": lambda value, then, otherwise: choice([is_null(value)], [otherwise, then]),
    "if": lambda test, then, otherwise: choice([test], [then, otherwise]),
    "nullif": lambda value, other: choice([compare("=", value, other)], [NULL, value]),
    "isnull": is_null,
    "isnotnull": lambda value: piece("boolean", "#0 IS NOT NULL", value),
    "element_at|try_element_at": element,
    "array_contains": _array_contains,
    **numbers.FUNCTIONS,
    **texts.FUNCTIONS,
    **times.FUNCTIONS,
}
COMPARED = frozenset(name for key in _FUNCTIONS for name in key.partition("(")[0].split("|"))


def call(name: str, arguments: Sequence[Piece]) -> Piece | None:
    """The translated call, or None if the table has no such function with this number of arguments."""
    for key, entry in _FUNCTIONS.items():
        names, *types = re.findall(r"[\w|]+", key)
        if name not in names.split("|"):
            continue
        if callable(entry) and _takes(entry, arguments):
            return entry(*arguments)
        if isinstance(entry, str) and len(types) == len(arguments) + 1:
            sql = f"CAST({entry.replace('#name', name)} AS {types[-1]})"
            return piece(types[-1], sql, *map(cast, arguments, types))
    return None


def _takes(build: Callable[..., Piece], arguments: Sequence[Piece]) -> bool:
    try:
        inspect.signature(build).bind(*arguments)
    except TypeError:
        return False
    return True
