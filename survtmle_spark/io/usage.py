"""Which of a file's columns a job uses, and how."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from survtmle_spark.io.expressions import call_of, parse, words

_TEXT_FUNCTION = re.compile(
    r"(try_)?to_(number|date|timestamp)|unix_timestamp|replace|regexp_\w+|translate|substr\w*|left"
    r"|right|split\w*|[blr]?trim|lower|upper|length|concat|nullif|contains|startswith|endswith"
)
_TEXT_OPERATORS = ("like", "ilike", "regexplike", "trim", "substring", "dpipe")


def fold(name: str) -> str:
    """A key for comparing column names that ignores case, as Spark does, and how an accent is encoded."""
    return unicodedata.normalize("NFC", name).casefold()


@dataclass(frozen=True)
class Usage:
    columns: tuple[str, ...] = ()  # named by a setting
    expressions: tuple[str, ...] = ()  # the SQL of `derive` and `where`
    labels: tuple[str, ...] = ()  # used as categories or keys, so they may hold any text
    quantities: tuple[str, ...] = ()  # those of `columns` that must be numbers, such as outcomes and weights

    @cached_property
    def named(self) -> dict[str, str]:
        """The user's spelling of each column that a setting names, by its folded name."""
        return {fold(name): name for name in (*self.labels, *self.columns)}

    @cached_property
    def _mentions(self) -> dict[str, bool]:
        """Each column in the SQL, and whether it is treated as text wherever it appears."""
        found: dict[str, bool] = {}
        for expression in filter(None, self.expressions):
            for name, as_text in _columns_in(expression):
                found[fold(name)] = found.get(fold(name), True) and as_text
        return found

    def uses(self, name: str) -> bool:
        return fold(name) in self.named or self.in_sql(name)

    def in_sql(self, name: str) -> bool:
        return fold(name) in self._mentions

    def is_label(self, name: str) -> bool:
        return fold(name) in map(fold, self.labels)

    def is_quantity(self, name: str) -> bool:
        return fold(name) in map(fold, self.quantities)

    def needs_number(self, name: str) -> bool:
        return self.is_quantity(name) or not self._mentions.get(fold(name), True)

    def allows_text(self, name: str) -> bool:
        """Whether the column is a label, or is used only by SQL that takes it as text to clean it up."""
        return self.is_label(name) or (fold(name) not in self.named and self._mentions.get(fold(name), False))


def _columns_in(expression: str) -> Iterator[tuple[str, bool]]:
    tree = parse(expression)
    if tree is None:  # Spark may still run it, so any of its words may be a column
        yield from ((word, False) for word in words(expression))
        return
    for node in tree.walk():
        if node.key == "column":
            yield node.parts[0].name, _as_text(node)
            if node.table:  # `a.b` may be one column that lacks its backticks, which a later error will say
                yield ".".join(part.name for part in node.parts), False


def _as_text(column: Any) -> bool:
    user = column.parent
    if user is None:
        return False
    if user.key in ("eq", "neq", "nullsafeeq", "in"):
        return any(each.is_string for each in user.iter_expressions())
    if name := call_of(user):
        return bool(_TEXT_FUNCTION.fullmatch(name)) and (column.index == 0 or name == "concat")
    is_try_cast = user.key == "trycast" and bool(user.args.get("safe"))
    return is_try_cast or (user.key in _TEXT_OPERATORS and column is user.this)
