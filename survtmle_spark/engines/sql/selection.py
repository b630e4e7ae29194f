"""`derive` and `where`, compiled once against a schema and then applied to any number of batches."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from survtmle_spark.engines.request import NeedsSparkError
from survtmle_spark.engines.sql.database import Database, zones_of
from survtmle_spark.engines.sql.pieces import UntranslatableError
from survtmle_spark.engines.sql.translation import RECODED, Translation
from survtmle_spark.engines.sql.types import is_number, type_of
from survtmle_spark.errors import DataError, listing
from survtmle_spark.io.comparisons import ROWS_CHECKED, check_comparisons
from survtmle_spark.io.expressions import expressions_of, named, parse, review
from survtmle_spark.table.plan import Selection
from survtmle_spark.warning import RunWarning, WarningKind

Pieces = Callable[[list[str]], Iterable[Callable[[], pa.Table]]]  # reads the named columns, in order

FUNCTION_NOT_COMPARED = WarningKind(
    "function_not_compared",
    "Without Spark, `derive` or `where` calls a function that the tests have not compared with Spark's.",
    "{setting} ran {functions} without Spark, by a translation that no test has compared with it.",
    "Check some of its values, or use the functions that docs/columns.md lists.",
)
MIXED_TIME_ZONES = WarningKind(
    "mixed_time_zones",
    "Without Spark, one expression reads columns that are in different time zones.",
    "{setting} reads columns in the time zones {zones}, and took all hours and dates in {zone}.",
    "If it takes any, give the columns one zone, or use a `derive` for each.",
)


class _Step:
    """One compiled expression: a derived column, or the condition of `where`."""

    def __init__(self, setting: str, expression: str, translation: Translation, is_condition: bool) -> None:
        self._setting, self._expression, self._translation = setting, expression, translation
        with _explained(setting, expression):
            if (tree := parse(expression)) is None:
                raise UntranslatableError("it could not be parsed")
            result, self._inputs = translation.of(tree), translation.inputs
            if is_condition and result.type not in ("boolean", "null"):
                raise DataError(
                    f"it must be a condition, true or false on each row, and {expression!r} is not."
                )
            self._sql = f"coalesce(CAST({result.sql} AS boolean), false)" if is_condition else result.sql
            type = translation.database.type_of(self._sql, self._inputs)
        self.reads, self._zones = {each.name for each in self._inputs}, zones_of(self._inputs)
        if result.type == "timestamptz":
            type = pa.timestamp("us", self._zones[0])
        elif result.ordered and not result.recoded and tree.unnest().key == "column":
            type = self._inputs[0].type
        self.field = pa.field("", type, metadata=RECODED if result.recoded else None)

    def warnings(self) -> Iterator[RunWarning]:
        if names := sorted(set(self._translation.not_compared)):
            yield FUNCTION_NOT_COMPARED(setting=self._setting, functions=listing(names))
        if len(self._zones) > 1:
            yield MIXED_TIME_ZONES(setting=self._setting, zones=listing(self._zones), zone=self._zones[0])

    def notes(self) -> Iterator[str]:
        if any(each.zone for each in self._inputs):
            yield f"{self._setting} read times in {self._zones[0]}, the column's own time zone."
        elif "timestamp" in self._sql:
            yield f"{self._setting} read times in UTC, which leaves a time with no zone as it is."
        for each in self._inputs:
            if each.steps_from is not None:
                yield f"{self._setting} ranked {each.name!r} in the order of its categories."

    def values(self, batch: pa.Table) -> pa.ChunkedArray:
        if pa.types.is_dictionary(self.field.type):  # a plain copy of an ordered category
            return batch[self._inputs[0].name]
        with _explained(self._setting, self._expression):
            values = self._translation.database.values(self._sql, self._inputs, batch)
        return values.cast(self.field.type)


@dataclass(frozen=True)
class CompiledSelection:
    """Safe to share between threads. `wanted` names columns of `schema`, and None means all of them."""

    schema: pa.Schema  # with the derived columns
    _input_names: tuple[str, ...]
    _derive: tuple[tuple[str, _Step], ...] = ()
    _where: _Step | None = None
    warnings: tuple[RunWarning, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def derived(self) -> list[str]:
        return [name for name in self.schema.names if name in dict(self._derive)]

    def reads(self, wanted: Collection[str] | None = None) -> list[str]:
        """The input columns that a batch must have, with those of `where`. One at least, for its length."""
        needed = self._needed(wanted)[1]
        return [name for name in self._input_names if name in needed] or list(self._input_names[:1])

    def evaluate(
        self, batch: pa.Table, wanted: Collection[str] | None = None
    ) -> tuple[pa.Table, pa.ChunkedArray | None]:
        """The wanted columns on every row, and the mask of rows that `where` keeps (None with no `where`)."""
        for name, step in self._needed(wanted)[0]:
            values = step.values(batch)
            batch = batch.select([at for at, each in enumerate(batch.column_names) if each != name])
            batch = batch.append_column(name, values)
        kept = self._where.values(batch) if self._where else None
        names = self.schema.names if wanted is None else list(wanted)
        return batch if batch.column_names == names else batch.select(names), kept

    def apply(self, batch: pa.Table, wanted: Collection[str] | None = None) -> pa.Table:
        """The wanted columns on the rows that `where` keeps."""
        table, kept = self.evaluate(batch, wanted)
        if kept is None:
            return table
        return table.filter(kept) if table.num_columns else pa.table([kept], ["kept"]).filter(kept).select([])

    def _needed(self, wanted: Collection[str] | None) -> tuple[list[tuple[str, _Step]], set[str]]:
        names = set(self.schema.names if wanted is None else wanted)
        names |= self._where.reads if self._where else set()
        steps = []
        for name, step in reversed(self._derive):
            if name in names:
                names = names - {name} | step.reads
                steps.append((name, step))
        return steps[::-1], names


@dataclass(frozen=True)
class _Evaluator:
    """Evaluates parts of an expression for `check_comparisons`, after the columns derived `before` it."""

    before: CompiledSelection
    pieces: Pieces
    database: Database

    def kind_of(self, sql: str) -> str:
        type = type_of(self._step(sql).field.type)
        return "float" if is_number(type) else {"string": "text", "timestamptz": "timestamp"}.get(type, type)

    def values(self, sqls: Sequence[str], *, constant: bool) -> list[list[Any]]:
        steps = [self._step(sql) for sql in sqls]
        batches = [pa.table({"row": [0]})] if constant else self._first_rows(steps)
        return [[value for rows in batches for value in step.values(rows).to_pylist()] for step in steps]

    def _first_rows(self, steps: list[_Step]) -> list[pa.Table]:
        wanted = set().union(*(step.reads for step in steps))
        batches, room = [], ROWS_CHECKED
        for piece in self.pieces(self.before.reads(wanted)):
            batches.append(self.before.apply(piece()[:room], wanted))
            if not (room := room - len(batches[-1])):
                break
        return batches

    def _step(self, sql: str) -> _Step:
        return _Step("", sql, Translation(self.before.schema, (), self.database), is_condition=False)


def compile_selection(
    schema: pa.Schema,
    selection: Selection,
    pieces: Pieces = lambda names: (),
    *,
    nan_as_null: Collection[str] = (),
) -> CompiledSelection:
    """`pieces` gives the table's first rows, on which text that is compared with numbers is checked.
    `nan_as_null` names the columns whose NaN became null on the way from pandas, for `isnan` to find.

    Raises `NeedsSparkError` for what only Spark may be able to run, and `DataError` for what is wrong.
    """
    done = CompiledSelection(schema, tuple(schema.names))
    warnings, database = list(review(selection)), Database()
    notes: list[str] = []
    for setting, expression, name in expressions_of(selection):
        warnings += check_comparisons(setting, expression, _Evaluator(done, pieces, database))
        step = _Step(
            setting, expression, Translation(done.schema, nan_as_null, database), is_condition=name is None
        )
        warnings += step.warnings()
        notes += step.notes()
        if name is None:
            done = replace(done, _where=step)
        else:
            schema = _with_column(done.schema, step.field.with_name(name))
            done = replace(done, schema=schema, _derive=(*done._derive, (name, step)))
            nan_as_null = {*nan_as_null, name} if step.reads & set(nan_as_null) else set(nan_as_null) - {name}
    return replace(done, warnings=tuple(warnings), notes=tuple(dict.fromkeys(notes)))


def _with_column(schema: pa.Schema, new: pa.Field) -> pa.Schema:
    """Adds a column. As in Spark, it replaces one whose name is the same apart from case."""
    replaced = named(schema.names, new.name)
    at = schema.names.index(replaced[0]) if replaced else len(schema)
    others = [each for each in schema if each.name not in replaced]
    return pa.schema([*others[:at], new, *others[at:]])


@contextmanager
def _explained(setting: str, expression: str) -> Iterator[None]:
    try:
        yield
    except (UntranslatableError, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise NeedsSparkError(
            f"{setting}: cannot evaluate {expression!r} without Spark: {reason}. "
            "Mend the expression, make the column beforehand, or run the job on Spark."
        ) from None
    except DataError as error:
        raise DataError(f"{setting}: {error}") from None
