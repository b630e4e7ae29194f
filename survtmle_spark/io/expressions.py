"""Parses the Spark SQL of `derive` and `where`, and checks it for mistakes that matter on both engines."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from survtmle_spark.errors import DataError
from survtmle_spark.table.plan import Selection
from survtmle_spark.warning import RunWarning, WarningKind

_CALLED = "called_"
_GRAMMAR = re.compile(
    r"and|or|not|in|is|case|when|then|else|between|[ir]?like|regexp|div|from|for|as|over|filter|select|where"
    r"|exists|any|all|some|interval|(try_)?cast|extract"
)
_OWN_SYNTAX = ("trim", "substring", "substr", "position", "overlay")  # as in trim(BOTH 'x' FROM s)
_COMPARISONS = dict.fromkeys(("LT", "LTE", "GT", "GTE"), "order") | dict.fromkeys(("EQ", "NEQ"), "equality")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|[01][0-7]{2}|.)", re.DOTALL)
_ESCAPED = {"0": "\0", "b": "\b", "n": "\n", "r": "\r", "t": "\t", "Z": "\x1a", "%": r"\%", "_": r"\_"}

LOST_BACKSLASH = WarningKind(
    "lost_backslash",
    "A text in `derive` or `where` has a single backslash where a regular expression needs two.",
    "{setting} has \\{character} in quotes, which Spark SQL reads as a plain {character}.",
    "Double the backslash, or put r before the opening quote.",
)


def expressions_of(selection: Selection) -> Iterator[tuple[str, str, str | None]]:
    """Each setting's name, as messages show it, its expression, and the column that it defines, if any."""
    for name, expression in selection.derive:
        yield f"`derive` {name}", expression, name
    if selection.where:
        yield "`where`", selection.where, None


def parse(expression: str) -> Any:
    """sqlglot's tree, or None if sqlglot cannot parse the expression. Spark may still be able to.

    A call keeps its name and arguments as written, for `call_of`. Left alone, sqlglot would rewrite them
    into forms of its own, which change from one of its versions to the next.
    """
    import sqlglot

    spark = sqlglot.Dialect.get_or_raise("spark")
    for left_alone in ((), _OWN_SYNTAX):
        try:
            tokens = _as_written(_tokens(expression), expression, left_alone)
            trees = spark.parser().parse_into(sqlglot.exp.Condition, tokens, expression)
        except (sqlglot.errors.SqlglotError, RecursionError):
            continue
        return trees[0] if len(trees) == 1 else None
    return None


def call_of(node: Any) -> str | None:
    """The name of the function, if this node is a call. Its arguments are `node.expressions`."""
    is_call = node.key == "anonymous" and node.name.startswith(_CALLED)
    return node.name.removeprefix(_CALLED) if is_call else None


def sql_of(node: Any) -> str:
    """A part of a tree from `parse`, as Spark SQL again."""
    node = node.copy()
    for each in node.walk():
        if name := call_of(each):
            each.set("this", name)
    return str(node.sql("spark", normalize_functions="lower"))


def is_all_digits(format: str) -> bool:
    """Whether a date format, such as 'yyyyMMdd', describes text that may be stored as a number."""
    return bool(re.fullmatch(r"[yMdDHhms]+", format)) and "MMM" not in format


def words(expression: str) -> list[str]:
    """Every word that might name a column, for an expression that cannot be parsed."""
    tokens = [each.text for each in _tokens(expression) if each.token_type.name != "STRING"]
    return tokens or re.findall(r"\w+", expression)


def named(columns: Sequence[str], name: str) -> list[str]:
    """The columns that a name in SQL may mean. Spark ignores case."""
    same = [each for each in columns if each == name]
    return same or [each for each in columns if each.casefold() == name.casefold()]


def review(selection: Selection) -> tuple[RunWarning, ...]:
    """Refuses, or warns of, expressions that mean something else in SQL than they seem to."""
    found = []
    for setting, expression, _ in expressions_of(selection):
        tokens = _tokens(expression)
        if _is_chained(tokens):
            raise DataError(
                f"{setting}: SQL does not chain comparisons, as {expression!r} does. "
                "Write `0 < x and x < 1` in place of `0 < x < 1`."
            )
        if lost := _lost_backslash(tokens, expression):
            found.append(LOST_BACKSLASH(setting=setting, character=lost))
    return tuple(found)


def _as_written(tokens: list[Any], expression: str, left_alone: tuple[str, ...]) -> list[Any]:
    from sqlglot import TokenType

    for at, token in enumerate(tokens):
        source = expression[token.start : token.end + 1]
        if token.token_type == TokenType.STRING:
            doubled = source[0] if expression[: token.start].endswith(source[0]) else ""  # as in 'it''s'
            token.text = doubled + _ESCAPE.sub(_unescaped, source[1:-1])
        elif source.isidentifier() and [each.text for each in tokens[at + 1 : at + 2]] == ["("]:
            name, is_type = source.lower(), at > 0 and tokens[at - 1].text.lower() in ("as", "::")
            is_call = tokens[at + 1].token_type == TokenType.L_PAREN and not _GRAMMAR.fullmatch(name)
            if is_call and not is_type and name not in left_alone:
                token.token_type, token.text = TokenType.VAR, _CALLED + name
    return tokens


def _unescaped(match: re.Match[str]) -> str:
    code = match[1]
    if len(code) == 1:
        return _ESCAPED.get(code, code)
    return chr(min(int(code[1:], 16), 0x10FFFF) if code[0] in "uU" else int(code, 8))


def _tokens(expression: str) -> list[Any]:
    import sqlglot

    try:
        return sqlglot.tokenize(expression, "spark")
    except sqlglot.errors.SqlglotError:
        return []


def _is_chained(tokens: list[Any]) -> bool:
    """Detects `0 < x < 1` from the tokens, because sqlglot's tree adds brackets that hide it."""
    kinds = " ".join(token.token_type.name for token in tokens)
    if re.search(r"\b(ARRAY|MAP|STRUCT) LT\b", kinds):
        return False
    last = [""]  # the comparison so far, at each depth of brackets
    for kind in re.sub(r"\bLT LT\b|\bGT GT( GT)?\b", "SHIFT", kinds).split():
        if kind in ("L_PAREN", "L_BRACKET", "CASE"):
            last.append("")
        elif kind in ("R_PAREN", "R_BRACKET", "END"):
            last = last[:-1] or [""]
        elif kind in ("AND", "OR", "WHEN", "THEN", "ELSE", "COMMA"):
            last[-1] = ""
        elif comparison := _COMPARISONS.get(kind):
            if last[-1] == comparison:  # `x > 0 = flag` does compare two conditions
                return True
            last[-1] = comparison
    return False


def _lost_backslash(tokens: list[Any], expression: str) -> str | None:
    """A character whose backslash Spark drops, though a regular expression would need it."""
    texts = (expression[each.start : each.end + 1] for each in tokens if each.token_type.name == "STRING")
    escaped = (code for text in texts for code in _ESCAPE.findall(text))
    return next((code for code in escaped if code in set("dDsSwWpP.()[]{}|+*?^$")), None)
