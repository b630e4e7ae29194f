"""Translates sqlglot's tree of one expression into DuckDB's SQL, with aliases in place of column names."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import pyarrow as pa
import sqlglot
from sqlglot import exp

from survtmle_spark.engines.sql import functions, numbers, operators, texts, times
from survtmle_spark.engines.sql.casts import cast, now
from survtmle_spark.engines.sql.database import Database, Operand
from survtmle_spark.engines.sql.pieces import NULL, Piece, UntranslatableError, number, piece, string
from survtmle_spark.engines.sql.types import INTEGER_DIGITS, decimal, type_of
from survtmle_spark.errors import DataError, nearest
from survtmle_spark.io.expressions import call_of, named, sql_of

# These tables go by the key of sqlglot's node. Any other node is translated by the method `_of_KEY`.
_CONSTANTS: dict[str, Callable[[Any], Piece]] = {
    "literal": lambda node: string(node.name) if node.is_string else number(node.name),
    "rawstring": lambda node: string(node.name),
    "null": lambda _: NULL,
    "boolean": lambda node: Piece(str(bool(node.this)), "boolean"),
    "currentdate": lambda _: cast(now(), "date"),
    "currenttimestamp": lambda _: now(),
}
_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "div": "/", "mod": "%"}
_EQUALITY = {"eq": "=", "neq": "<>", "nullsafeeq": "IS NOT DISTINCT FROM", "nullsafeneq": "IS DISTINCT FROM"}
_ORDER = {"lt": "<", "lte": "<=", "gt": ">", "gte": ">="}
_BITWISE = {"bitwiseand": "#0 & #1", "bitwiseor": "#0 | #1", "bitwisexor": "xor(#0, #1)"}
_TYPES = functions.TYPES | {"text": "string", "varchar": "string", "char": "string", "time": "time"}
_TYPES |= {"timestamptz": "timestamptz", "timestampltz": "timestamptz", "timestampntz": "timestamp"}
_FIELDS = {name: name for name in ("year", "quarter", "month", "day", "hour", "minute", "dayofweek")}
_FIELDS |= {"week": "weekofyear", "dow": "dayofweek", "doy": "dayofyear"}
# These functions would give a row a different value in each pass over the table.
_UNSTEADY = (exp.Rand, exp.Randn, exp.Uuid)
_MANY_ROWS = (exp.Query, exp.AggFunc, exp.Window, exp.Star, exp.Explode)
_NOT_ONE_ROW = "it has a query, a window or an aggregate"
# Their result is still meant as a level of an ordered category, if an argument is one.
_KEEP_LEVELS = re.compile(
    r"coalesce|nvl2?|ifnull|if|nullif|lower|upper|[lu]case|[blr]?trim|initcap|\w*replace"
)
RECODED = {b"order": b"lost"}  # the metadata of a derived column that is made from an ordered category


class Translation:
    """`of` translates a node, and records the columns read and the functions that were left to sqlglot."""

    def __init__(self, schema: pa.Schema, nan_as_null: Collection[str], database: Database) -> None:
        self._schema, self._nan_as_null, self.database = schema, nan_as_null, database
        self.inputs: list[Operand] = []
        self.not_compared: list[str] = []

    def of(self, node: Any) -> Piece:
        if isinstance(node, _MANY_ROWS):
            raise UntranslatableError(_NOT_ONE_ROW)
        if name := call_of(node):
            return self._call(name, node.expressions)
        if node.key in _CONSTANTS:
            return _CONSTANTS[node.key](node)
        if node.key in _ARITHMETIC:
            return operators.arithmetic(_ARITHMETIC[node.key], *self._sides(node))
        if node.key in _EQUALITY:
            return operators.compare(_EQUALITY[node.key], *self._sides(node))
        if node.key in _ORDER:
            return self._in_order(_ORDER[node.key], *self._sides(node))
        if node.key in _BITWISE:
            return self._bitwise(node)
        if method := getattr(self, f"_of_{node.key}", None):
            found = method(node)
            return piece("boolean", "NOT #0", found) if node.args.get("negate") else found
        raise UntranslatableError(f"{sql_of(node)} has no translation")

    def _sides(self, node: Any) -> tuple[Piece, Piece]:
        if isinstance(node.expression, exp.Is | exp.In | exp.Between | exp.Like | exp.Not):
            raise UntranslatableError("brackets must say which of its comparisons comes first")
        return self.of(node.this), self.of(node.expression)

    def _input(self, wanted: Operand) -> str:
        if wanted not in self.inputs:
            self.inputs.append(wanted)
        return f"c{self.inputs.index(wanted)}"

    def _of_column(self, node: Any) -> Piece:
        written = ".".join(part.name for part in node.parts)
        found = named(self._schema.names, written)
        if node.table and named(self._schema.names, node.parts[0].name):
            raise UntranslatableError(f"{written} is a field of a nested column")
        if node.table and found:
            raise DataError(f"put backticks around a name that has a dot, as in `{written}`.")
        if not found:
            raise DataError(f"there is no column {written!r}. {nearest(written, self._schema.names)}")
        if len(found) > 1:
            raise DataError(f"{len(found)} columns are named {written!r}. Rename all but one.")
        arrow = self._schema.field(found[0]).type
        type, alias = type_of(arrow), self._input(Operand(found[0], arrow))
        ordered = pa.types.is_dictionary(arrow) and arrow.ordered and type == "string"
        sql = alias if type in ("null", "other") else f"CAST({alias} AS {type})"
        recoded = self._schema.field(found[0]).metadata == RECODED
        return Piece(sql, type, ordered=found[0] if ordered or recoded else None, recoded=recoded)

    def _of_paren(self, node: Any) -> Piece:
        return self.of(node.this)

    def _of_neg(self, node: Any) -> Piece:
        if isinstance(node.this, exp.Literal) and not node.this.is_string:
            return number(f"-{node.this.name}")
        return numbers.signed("-", self.of(node.this))

    def _of_intdiv(self, node: Any) -> Piece:
        return numbers.whole_quotient(*self._sides(node))

    def _of_not(self, node: Any) -> Piece:
        return piece("boolean", "NOT #0", functions.condition(self.of(node.this)))

    def _of_and(self, node: Any) -> Piece:
        parts = (functions.condition(self.of(each)).sql for each in node.flatten())
        return Piece("(" + f" {node.key} ".join(parts) + ")", "boolean")

    _of_or = _of_and

    def _of_is(self, node: Any) -> Piece:
        value, other = self._sides(node)
        if other is NULL:
            return functions.is_null(value)
        return operators.compare(_EQUALITY["nullsafeeq"], value, other)

    def _of_in(self, node: Any) -> Piece:
        if not node.expressions:
            raise UntranslatableError(_NOT_ONE_ROW)
        value, *listed = operators.comparable(*map(self.of, [node.this, *node.expressions]))
        return Piece(f"({value.sql} IN ({', '.join(each.sql for each in listed)}))", "boolean")

    def _of_between(self, node: Any) -> Piece:
        value, low, high = (self.of(node.args[part]) for part in ("this", "low", "high"))
        above, below = self._in_order(">=", value, low), self._in_order("<=", value, high)
        return piece("boolean", "#0 AND #1", above, below)

    def _of_case(self, node: Any) -> Piece:
        tests = [self.of(each.this) for each in node.args["ifs"]]
        if node.this:
            tests = [operators.compare("=", self.of(node.this), each) for each in tests]
        values = [each.args["true"] for each in node.args["ifs"]] + [node.args.get("default") or exp.Null()]
        results = [self.of(each) for each in values]
        return _made_from(results, functions.choice(tests, results))

    def _of_cast(self, node: Any) -> Piece:
        name = node.to.this.name.lower()
        sizes = [int(each.name) for each in node.to.expressions if each.name.isdigit()]
        if name not in _TYPES:
            raise UntranslatableError(f"a cast to {node.to.sql('spark')} has no translation")
        to = decimal(*[*sizes, 0][:2]) if name == "decimal" and sizes else _TYPES[name]
        return cast(self.of(node.this), to, strict=bool(node.args.get("safe")))

    _of_trycast = _of_cast

    def _of_dpipe(self, node: Any) -> Piece:
        if node.expression.key in ("add", "sub"):  # In Spark the three have the same precedence
            raise UntranslatableError("|| needs brackets where it is mixed with + or -")
        return texts.concat(*self._sides(node))

    def _of_concat(self, node: Any) -> Piece:
        """Adjacent string constants, as in 'a' 'b', which SQL joins into one."""
        return string("".join(self.of(each).text for each in node.expressions))

    def _of_like(self, node: Any) -> Piece:
        escape = node.parent.expression.name if isinstance(node.parent, exp.Escape) else "\\"
        return texts.like(node.key, *self._sides(node), string(escape))

    _of_ilike = _of_like
    _of_escape = _of_pos = _of_paren

    def _of_regexplike(self, node: Any) -> Piece:
        return texts.matches(*self._sides(node))

    def _of_trim(self, node: Any) -> Piece:
        side = {"LEADING": "l", "TRAILING": "r"}.get(str(node.args.get("position")).upper(), "")
        characters = self.of(node.expression) if node.expression else string(" ")
        return piece("string", f"{side}trim(#0, #1)", cast(self.of(node.this), "string"), characters)

    def _of_substring(self, node: Any) -> Piece:
        given = [node.args[part] for part in ("this", "start", "length") if node.args.get(part)]
        return self._call("substring", given)

    def _of_bracket(self, node: Any) -> Piece:
        index = cast(self.of(node.expressions[0]), "bigint")
        return functions.element(self.of(node.this), piece("bigint", "if(#0 < 0, NULL, #0 + 1)", index))

    def _of_interval(self, node: Any) -> Piece:
        count = node.this.name if isinstance(node.this, exp.Literal) else node.this.sql()
        if not count.removeprefix("-").isdigit() or not isinstance(node.unit, exp.Var):
            raise UntranslatableError("only an interval of a whole number of one unit has a translation")
        return operators.span(number(count), node.unit.name.lower().removesuffix("s"))

    def _of_extract(self, node: Any) -> Piece:
        if node.name.lower() not in _FIELDS:
            raise UntranslatableError(f"the field {node.name} has no translation")
        return self._call(_FIELDS[node.name.lower()], [node.expression])

    def _of_dayofweek(self, node: Any) -> Piece:
        """sqlglot parses `extract(dow from d)` into this node."""
        return self._call("dayofweek", [node.this.this if node.this.key == "tsordstodate" else node.this])

    def _of_bitwisenot(self, node: Any) -> Piece:
        return piece("bigint", "~#0", cast(self.of(node.this), "bigint"))

    def _bitwise(self, node: Any) -> Piece:
        sides = self._sides(node)
        # sqlglot gives the three operators the same precedence, and Spark does not.
        is_mixed = node.this.key in set(_BITWISE) - {node.key}
        if is_mixed or any(each.type not in INTEGER_DIGITS for each in sides):
            raise UntranslatableError("bit operators take integers, and need brackets where they are mixed")
        return piece("bigint", _BITWISE[node.key], *(cast(each, "bigint") for each in sides))

    def _in_order(self, operator: str, left: Piece, right: Piece) -> Piece:
        if not (name := left.ordered or right.ordered):
            return operators.compare(operator, left, right)
        if left.recoded or right.recoded:
            raise DataError(
                f"{name!r} has lost the order of its categories here, and would be ranked by the alphabet. "
                "Rank the ordered column itself first, as in `coalesce(k >= 'mid', false)`, or use `in (…)`."
            )
        if (level := (right if left.ordered else left).literal) is None:
            raise _only_against_a_level(name)
        steps = self._input(Operand(name, self._schema.field(name).type, steps_from=level))
        return Piece(f"({steps} {operator} 0)" if left.ordered else f"(0 {operator} {steps})", "boolean")

    def _call(self, name: str, nodes: list[Any]) -> Piece:
        if name == "date_part" and len(nodes) == 2:
            return self._of_extract(exp.Extract(this=nodes[0].copy(), expression=nodes[1].copy()))
        if name == "position" and len(nodes) == 1 and nodes[0].args.get("field"):  # position('a' IN s)
            nodes = [nodes[0].this, nodes[0].args["field"]]
        if name in times.TAKE_A_UNIT and len(nodes) == 3:
            nodes = [exp.Literal.string(nodes[0].name), *nodes[1:]]
        arguments = [self.of(each) for each in nodes]
        ordered = [each.ordered for each in arguments if each.ordered]
        if name in ("greatest", "least") and ordered:
            raise _only_against_a_level(ordered[0])
        if name in ("isnan", "nanvl") and nodes and self._lost_its_nan(nodes[0]):
            arguments[0] = piece("double", "coalesce(#0, CAST('nan' AS double))", arguments[0])
        result = functions.call(name, arguments) or self._left_to_sqlglot(name, arguments)
        return _made_from(arguments, result) if _KEEP_LEVELS.fullmatch(name) else result

    def _lost_its_nan(self, node: Any) -> bool:
        names = (name for each in node.find_all(exp.Column) for name in named(self._schema.names, each.name))
        return any(name in self._nan_as_null for name in names)

    def _left_to_sqlglot(self, name: str, arguments: list[Piece]) -> Piece:
        """A function that sqlglot does not know is refused: DuckDB's of that name may mean something else."""
        given = [
            exp.var(each.sql)
            if each.literal is None
            else exp.Literal(this=each.literal, is_string=each.type == "string")
            for each in arguments
        ]
        try:
            tree: Any = exp.func(name, *given, dialect="spark")
            if tree.find(*_MANY_ROWS):
                raise UntranslatableError(_NOT_ONE_ROW)
            if tree.find(exp.Anonymous, *_UNSTEADY):
                raise UntranslatableError(f"the function {name} has no translation")
            sql = tree.sql("duckdb", unsupported_level=sqlglot.ErrorLevel.RAISE)
        except (ValueError, AttributeError, sqlglot.errors.SqlglotError):  # also for too few arguments
            raise UntranslatableError(f"the function {name} has no translation") from None
        self.not_compared.append(name)
        return Piece(f"({sql})", type_of(self.database.type_of(f"({sql})", self.inputs)))


def _made_from(values: list[Piece], result: Piece) -> Piece:
    """Marks text that is made from an ordered category, so that it is never ranked by the alphabet."""
    name = next((each.ordered for each in values if each.ordered), None)
    return replace(result, ordered=name, recoded=True) if name and result.type == "string" else result


def _only_against_a_level(name: str) -> DataError:
    return DataError(
        f"{name!r} is an ordered category, so it can be ranked only against one of its levels, in quotes. "
        f"For the order of the alphabet, use concat({name})."
    )
