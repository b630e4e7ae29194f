"""A Spark DataFrame, classic or Connect, as a source of counts and draws."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial

import pandas as pd
from pyspark.sql import DataFrame

from survtmle_spark.engines.request import Found, FoundFrame
from survtmle_spark.engines.spark import draw, sums
from survtmle_spark.engines.spark.collation import respellings
from survtmle_spark.engines.spark.columns import SparkTable, kind_of, open_table
from survtmle_spark.engines.spark.expressions import selected
from survtmle_spark.engines.spark.panel import pivoted
from survtmle_spark.engines.spark.plans import state_of
from survtmle_spark.errors import DataError
from survtmle_spark.io.spark.errors import user_errors
from survtmle_spark.io.spark.session import result_limit
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.table.panel import Panel
from survtmle_spark.table.plan import Plan, Schema, Selection
from survtmle_spark.table.source import Cells, Drawn, Formula, Grouping, Source

_READING = "reading the table"
_MOST_PERIODS = 12  # A panel's formula grows as their square, and Spark is slow to plan a long one.


def open_source(found: FoundFrame, selection: Selection) -> Found[Source]:
    rows = selected(found.table, selection)
    categories = found.categories - {name for name, _ in selection.derive}
    source = SparkSource(rows.table, found.steady, categories)
    return Found(source, found.details, found.notes + rows.notes, found.warnings + rows.warnings)


class SparkSource:
    """Spark reads the newest data in each pass, so a frame that is not `steady` is watched for changes."""

    def __init__(self, frame: DataFrame, steady: bool = True, categories: Iterable[str] = ()) -> None:
        with user_errors(_READING):
            self._table = open_table(frame)
        self._steady, self._categories = steady, frozenset(categories)
        self._respellings = cache(partial(respellings, self._table.frame))
        # This comes after `where`, which may rule out new partitions.
        self._at_first = None if steady else state_of(self._table.frame)

    def schema(self) -> Schema:
        return [(each.name, kind_of(each.dataType)) for each in self._table.fields]

    def typed_as_categories(self) -> frozenset[str]:
        return self._categories

    def head(self, plan: Plan, rows: int) -> pd.DataFrame:
        with user_errors(_READING):
            first = self._table.frame.select(*map(self._table.number, plan.numbers)).head(rows)
        return pd.DataFrame([tuple(row) for row in first], columns=list(plan.numbers), dtype=float)

    def count(self, plan: Plan) -> Cells:
        with user_errors(_READING):
            return sums.count_cells(self._table_for(plan), plan)

    def draw(self, plan: Plan, cells: Cells, cutoffs: Array, *, tally: bool) -> Drawn:
        with self._unchanged(), user_errors(_READING):
            return draw.draw_rows(self._table_for(plan), plan, cells, cutoffs, tally)

    def total(self, plan: Plan, formula: Formula, grouping: Grouping) -> pd.DataFrame:
        if plan.panel and len(plan.panel.periods) > _MOST_PERIODS:
            raise DataError(
                f"On Spark, `whole_table` takes panels of up to {_MOST_PERIODS} periods. Raise `score_n` for "
                "more precision, or keep fewer periods with `where`."
            )
        with self._unchanged(), user_errors("scoring the table"):
            return sums.total_table(self._table_for(plan), plan, formula, grouping)

    def count_clusters(self, plan: Plan, formula: Formula) -> dict[float, int]:
        with user_errors(_READING):
            return sums.count_clusters(self._table_for(plan), plan, formula)

    def each_row(self, plan: Plan, formula: Formula) -> DataFrame:
        with self._unchanged(), user_errors("scoring the table"):
            return sums.each_row(self._table_for(plan), plan, formula)

    @contextmanager
    def by_unit(self, plan: Plan, formula: Formula, panel: Panel) -> Iterator[tuple[Source, Counter[int]]]:
        units, patterns = pivoted(self.each_row(plan, formula), plan, panel)
        yield SparkSource(units, self._steady), patterns

    def most_bytes(self) -> int | None:
        return result_limit(self._table.frame.sparkSession)

    def _table_for(self, plan: Plan) -> SparkTable:
        table = self._table
        for name in filter(table.collation, dict.fromkeys(plan.strata + plan.labels)):
            table = table.with_spelling(name, self._respellings(table.alias(name)))
        return table

    @contextmanager
    def _unchanged(self) -> Iterator[None]:
        """Refuses a pass after which the table is not what it was before the first."""
        try:
            yield
        finally:  # also after an error, which the change may have caused
            if self._at_first is not None and state_of(self._table.frame) != self._at_first:
                raise DataError(
                    "The table changed during the run, so its passes did not read the same rows. Give a "
                    "Delta table by its path or as table:NAME, with `where` and `derive`, or read it with "
                    "versionAsOf. Run on any other table while nothing writes to it, or on a copy."
                )
