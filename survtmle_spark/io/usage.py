"""Which of a file's columns a job uses, and how."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import Flag, auto
from functools import cached_property
from itertools import zip_longest
from typing import Any

from survtmle_spark.io.expressions import call_of, parse, words

_TEXT_FUNCTION = re.compile(
    r"(try_)?to_(number|date|timestamp)|unix_timestamp|replace|regexp_\w+|translate|substr\w*|left"
    r"|right|split\w*|[blr]?trim|lower|upper|length|concat|nullif|contains|startswith|endswith"
)
_TEXT_OPERATORS = ("like", "ilike", "regexplike", "trim", "substring", "dpipe")
_EQUALITIES = ("eq", "neq", "nullsafeeq", "nullsafeneq", "in")
_RANKINGS = ("lt", "lte", "gt", "gte", "between", "greatest", "least")


class Use(Flag):
    """What SQL does with a column. The readers go by this where a column can be read in two ways."""

    TEXT = auto()
    DATE = auto()  # compared with text such as '2024-01-31'
    NUMBER = auto()  # multiplied, or compared with a number
    SUM = auto()  # added or subtracted, which numbers and dates both allow
    RANK = auto()
    COPY = auto()  # its values become those of a derived column
    OTHER = auto()


_AS_TEXT = Use.TEXT | Use.DATE


def fold(name: str) -> str:
    """A key for comparing column names that ignores case, as Spark does, and how an accent is encoded."""
    return unicodedata.normalize("NFC", name).casefold()


@dataclass(frozen=True)
class Usage:
    columns: tuple[str, ...] = ()  # named by a setting
    expressions: tuple[str, ...] = ()  # the SQL of `derive` and `where`
    labels: tuple[str, ...] = ()  # used as categories or keys, so they may hold any text
    quantities: tuple[str, ...] = ()  # those of `columns` that must be numbers, such as outcomes and weights
    derived: tuple[str, ...] = ()  # the columns that the first of `expressions` define

    @cached_property
    def named(self) -> dict[str, str]:
        """The user's spelling of each column that a setting names, by its folded name."""
        return {fold(name): name for name in (*self.labels, *self.columns)}

    @cached_property
    def _mentions(self) -> dict[str, Use]:
        """The uses of each column in the SQL, which include those of its copies."""
        found: defaultdict[str, Use] = defaultdict(lambda: Use(0))
        for expression, target in reversed(list(zip_longest(self.expressions, self.derived, fillvalue=""))):
            of_copy = Use.NUMBER if self.is_quantity(target) else found.get(fold(target), Use(0))
            for name, use in _columns_in(expression) if expression else ():
                found[fold(name)] |= use | of_copy if use & Use.COPY else use
        return dict(found)

    def in_sql_as(self, name: str) -> Use:
        return self._mentions.get(fold(name), Use(0))

    def uses(self, name: str) -> bool:
        return fold(name) in self.named or self.in_sql(name)

    def in_sql(self, name: str) -> bool:
        return fold(name) in self._mentions

    def is_label(self, name: str) -> bool:
        return fold(name) in map(fold, self.labels)

    def is_quantity(self, name: str) -> bool:
        return fold(name) in map(fold, self.quantities)

    def needs_codes(self, name: str) -> bool:
        """Whether a column with value labels must be read as its numeric codes."""
        use = self.in_sql_as(name)
        return self.is_quantity(name) or use == Use.COPY or bool(use & ~(_AS_TEXT | Use.COPY))

    def allows_text(self, name: str) -> bool:
        """Whether the column is a label, or is used only by SQL that takes it as text to clean it up."""
        use = self.in_sql_as(name)
        return self.is_label(name) or (fold(name) not in self.named and bool(use) and use in _AS_TEXT)

    def types_json_text(self, name: str) -> bool:
        """Whether a JSON column of strings gets the type that it would in CSV. Labels keep their text."""
        return self.uses(name) and (not self.is_label(name) or bool(self.in_sql_as(name) & Use.DATE))

    def takes_as_duration(self, name: str) -> bool:
        """Parquet stores a duration as an integer, and it stays one for SQL that was written for that."""
        return self.is_quantity(name) or not self.in_sql_as(name) & (Use.NUMBER | Use.OTHER)

    def taken_as_numbers(self, dates: Collection[str]) -> set[str]:
        """Those of the date columns that the job treats as Stata does, as counts of days or months."""
        uses = {name: self.in_sql_as(name) for name in dates if self.in_sql(name)}
        numeric = {name for name, use in uses.items() if not use & (_AS_TEXT | Use.OTHER)}
        # The dates in a sum or a comparison must all be numbers or all be dates.
        if numeric == set(uses) and any(use & (Use.NUMBER | Use.SUM) for use in uses.values()):
            return numeric
        return {name for name in numeric if uses[name] & Use.NUMBER and not uses[name] & Use.SUM}


def _columns_in(expression: str) -> Iterator[tuple[str, Use]]:
    tree = parse(expression)
    if tree is None:  # Spark may still run it, so any of its words may be a column
        yield from ((word, Use.OTHER) for word in words(expression))
        return
    for node in tree.walk():
        if node.key == "column":
            yield node.parts[0].name, _use_of(node)
            if node.table:  # `a.b` may be one column that lacks its backticks, which a later error will say
                yield ".".join(part.name for part in node.parts), Use.OTHER


def _use_of(node: Any) -> Use:
    """How the expression around this node uses its value. A test for null says nothing of its type."""
    user = node.parent
    if user is None:
        return Use.COPY
    name = call_of(user) or user.key
    others = [each for each in user.iter_expressions() if each is not node]
    if name in ("isnull", "isnotnull") or (name == "is" and user.expression.key == "null"):
        return Use(0)
    if name in _EQUALITIES:
        return _beside(others) & _AS_TEXT or _beside(others) or Use.OTHER
    if name == "case" and node is user.this:
        return _beside([each.this for each in user.args["ifs"]]) or Use.OTHER
    if name in _RANKINGS:
        return Use.RANK | _beside(others)
    if name in ("mul", "div", "intdiv", "mod"):
        return Use.NUMBER
    if name in ("add", "sub"):
        return Use.SUM | (_beside(others) & ~Use.NUMBER) | _use_of(user)
    if name in ("paren", "coalesce", "nvl", "ifnull"):
        return _beside(others) | _use_of(user)
    if name == "case" or (name == "if" and (node.index or node.arg_key == "true")):  # one of the results
        return _use_of(user if user.key != "if" else user.parent)
    return _as_argument(node, name)


def _beside(others: list[Any]) -> Use:
    """What the values that a column is compared or mixed with say about it."""
    use = Use(0)
    for each in others:
        if each.is_string:
            use |= Use.DATE if re.match(r"\d{4}-\d\d-\d\d", each.name) else Use.TEXT
        elif each.is_number or (each.key == "neg" and each.this.is_number):
            use |= Use.NUMBER
        elif each.key not in ("column", "null"):
            use |= Use.OTHER
    return use


def _as_argument(node: Any, function: str) -> Use:
    user = node.parent
    if call_of(user):
        if function in ("to_date", "to_timestamp") and len(user.expressions) == 1:
            return Use.DATE
        is_text = _TEXT_FUNCTION.fullmatch(function) and (node.index == 0 or function == "concat")
    elif function in ("cast", "trycast") and not user.args.get("safe"):  # cast(educ AS string) = 'College'
        compared = user.parent.iter_expressions() if user.parent else ()
        has_word = any(each.is_string and each.name[:1].isalpha() for each in compared)
        is_text = user.is_type("text") and has_word
    else:
        is_text = function == "trycast" or (function in _TEXT_OPERATORS and node is user.this)
    return Use.TEXT if is_text else Use.OTHER
