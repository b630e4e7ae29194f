"""Checks, on either engine, that text which `derive` or `where` compares with a number or a date is one.

SQL casts such text, and a failed cast makes the comparison null. `if(educ = 'College', 1, 0)` is then 0 on
every row of a numeric column, with no error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol

from survtmle_spark.errors import DataError, listing
from survtmle_spark.io.expressions import call_of, parse, sql_of
from survtmle_spark.io.formats.field_kinds import is_missing
from survtmle_spark.warning import RunWarning, WarningKind

ROWS_CHECKED = 10_000
_BINARY = ("eq", "neq", "nullsafeeq", "nullsafeneq", "lt", "lte", "gt", "gte")
# For each kind of value: the type that text is cast to, and what the text must look like.
_EXPECTED = {
    **dict.fromkeys(("integer", "float"), ("double", "a number")),
    "boolean": ("boolean", "true or false"),
    "date": ("date", "a date such as '2024-01-31'"),
    "timestamp": ("timestamp", "a timestamp such as '2024-01-31 08:30:00'"),
    "time": ("time", "a time such as '08:30'"),
}

TEXT_NOT_COMPARABLE = WarningKind(
    "text_not_comparable",
    "`derive` or `where` compares a number or a date with text, some of which cannot be read as one.",
    "{setting} compares {other} with {texts}, which is not {expected}. The comparison is then null.",
    "Test for missing values with `is null`. Clean other text first, or `try_cast` it if null is meant.",
)


class Evaluator(Protocol):
    """Evaluates parts of one expression, given as Spark SQL. It raises `DataError` for what it cannot."""

    def kind_of(self, sql: str) -> str: ...

    def values(self, sqls: Sequence[str], *, constant: bool) -> list[list[Any]]:
        """Each one's values on the first `ROWS_CHECKED` rows, or on one row if they read no column."""


@dataclass(frozen=True)
class _CastText:
    """Text that a comparison casts to the kind of its other side. The first three are sqlglot's nodes."""

    comparison: Any
    text: Any
    other: Any
    kind: str

    @property
    def is_constant(self) -> bool:
        return not any(each.key == "column" for each in self.text.walk())

    @property
    def probes(self) -> tuple[str, str]:
        """SQL for the text, and for whether its cast fails."""
        to = _EXPECTED[self.kind][0]
        if to == "timestamp" and self.other.key == "column":
            to = "timestamp_ntz"  # which rejects '08:30', where `timestamp` would add today's date to it
        return sql_of(self.text), f"try_cast({sql_of(self.text)} AS {to}) IS NULL"


def check_comparisons(setting: str, expression: str, evaluator: Evaluator) -> list[RunWarning]:
    """Refuses a comparison that cannot be what was meant, and warns of one that may be."""
    casts = list(_cast_texts(expression, evaluator))
    warnings: list[RunWarning] = []
    for constant in (True, False):
        group = [each for each in casts if each.is_constant == constant]
        probes = [sql for each in group for sql in each.probes]
        try:
            columns = evaluator.values(probes, constant=constant) if group else []
        except DataError:  # The run itself will report this, if it happens on a row that `where` keeps.
            continue
        for each, texts, fails in zip(group, columns[::2], columns[1::2], strict=False):
            failed = {text: fail for text, fail in zip(texts, fails, strict=True) if text is not None}
            if constant:
                warnings += _judge_constant(setting, each, failed)
            else:
                warnings += _judge_column(setting, each, failed, is_whole=len(texts) < ROWS_CHECKED)
    return list(dict.fromkeys(warnings))


def _judge_constant(setting: str, cast: _CastText, failed: dict[str, bool]) -> Iterator[RunWarning]:
    for text in filter(failed.get, failed):
        excuses = is_missing(text.strip()) + _only_makes_null(cast.comparison)
        other, expected = sql_of(cast.other), _EXPECTED[cast.kind][1]
        if not excuses:
            raise DataError(
                f"{setting}: {other} is compared with {text!r}, which is not {expected}. Compare it with one "
                "of its own values. For a column with value labels, use either codes or labels throughout."
            )
        if excuses == 1:  # With both, as in `nullif(x, 'NA')`, such values are null already.
            yield TEXT_NOT_COMPARABLE(setting=setting, other=other, texts=repr(text), expected=expected)


def _judge_column(
    setting: str, cast: _CastText, failed: dict[str, bool], is_whole: bool
) -> Iterator[RunWarning]:
    """Only a column that was seen whole is refused, since a sorted one may have all its words first."""
    quoted = {each.name for each in cast.comparison.root().walk() if each.is_string}  # dealt with by the user
    unread = [
        text for text in filter(failed.get, failed) if not is_missing(text.strip()) and text not in quoted
    ]
    other, expected = sql_of(cast.other), _EXPECTED[cast.kind][1]
    texts = f"{sql_of(cast.text)}, text such as {listing(unread[:3])}"
    if unread and is_whole and all(failed.values()):
        raise DataError(
            f"{setting}: {other} is compared with {texts}, which is not {expected}. Compare text with text "
            "in quotes, or convert it first, as with `replace` and `try_cast`, or `to_date` and a format."
        )
    if unread:
        yield TEXT_NOT_COMPARABLE(setting=setting, other=other, texts=texts, expected=expected)


def _cast_texts(expression: str, evaluator: Evaluator) -> Iterator[_CastText]:
    evaluated = cache(evaluator.kind_of)

    def kind_of(node: Any) -> str | None:
        if node.key == "literal":
            return "text" if node.is_string else "float"
        try:
            return evaluated(sql_of(node))
        except DataError:
            return None

    tree = parse(expression)
    for node in tree.walk() if tree else ():
        for pair in _compared_by(node):
            for text, other in (pair, pair[::-1]):
                if (kind := kind_of(other)) in _EXPECTED and kind_of(text) == "text":
                    yield _CastText(node, text, other, kind)


def _compared_by(node: Any) -> list[tuple[Any, Any]]:
    if node.key in _BINARY:
        return [(node.this, node.expression)]
    if node.key == "in":
        return [(node.this, each) for each in node.expressions]
    if node.key == "between":
        return [(node.this, node.args[end]) for end in ("low", "high")]
    if node.key == "case" and node.this:
        return [(node.this, each.this) for each in node.args["ifs"]]
    is_pair = call_of(node) in ("nullif", "equal_null") and len(node.expressions) == 2
    return [(node.expressions[0], node.expressions[1])] if is_pair else []


def _only_makes_null(node: Any) -> bool:
    """Whether the comparison just picks values to make null, as in `if(x = 'NA', null, x)`."""
    if call_of(node) == "nullif":
        return True
    while node.parent and node.parent.key in ("or", "paren"):
        node = node.parent
    if node.parent and call_of(node.parent) == "if":
        return [each.key for each in node.parent.expressions[1:2]] == ["null"]
    return bool(node.parent and node.parent.key == "if" and node.parent.args["true"].key == "null")
