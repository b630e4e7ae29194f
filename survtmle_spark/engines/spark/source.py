"""A Spark DataFrame, classic or Connect, as a source of counts and draws."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from survtmle_spark.engines.spark import count, draw, total
from survtmle_spark.engines.spark.collation import respellings
from survtmle_spark.engines.spark.columns import SparkTable, kind_of, open_table
from survtmle_spark.engines.spark.panel import pivoted
from survtmle_spark.errors import DataError
from survtmle_spark.io.spark.errors import user_errors
from survtmle_spark.io.spark.session import result_limit
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.table.panel import Panel
from survtmle_spark.table.plan import Plan, Schema, Selection
from survtmle_spark.table.source import Cells, Drawn, Formula, Grouping, Source

_READING = "reading the table"
_MOST_PERIODS = 12  # A panel's formula grows as their square, and Spark is slow to plan a long one.
_CHANCE_REPEATS = 1e-3  # the share of drawn rows that could share a U by chance, on the largest tables


class SparkSource:
    categories: frozenset[str] = frozenset()

    def __init__(self, frame: DataFrame, selection: Selection) -> None:
        self._table = open_table(frame, selection)
        self._respellings = cache(partial(respellings, self._table.frame))

    def schema(self) -> Schema:
        return [(each.name, kind_of(each.dataType)) for each in self._table.fields]

    def typed_as_categories(self) -> frozenset[str]:
        return self.categories

    def head(self, plan: Plan, rows: int) -> pd.DataFrame:
        with user_errors(_READING):
            return count.first_rows(self._table, plan, rows)

    def count(self, plan: Plan) -> Cells:
        with user_errors(_READING):
            return count.count_cells(self._table_for(plan), plan)

    def draw(self, plan: Plan, cells: Cells, cutoffs: Array, *, tally: bool) -> Drawn:
        with user_errors(_READING):
            return _draw(self._table_for(plan), plan, cells, draw.coarsened(cutoffs), tally)

    def total(self, plan: Plan, formula: Formula, grouping: Grouping) -> pd.DataFrame:
        if plan.panel and len(plan.panel.periods) > _MOST_PERIODS:
            raise DataError(
                f"On Spark, `whole_table` takes panels of up to {_MOST_PERIODS} periods. Raise `score_n` for "
                "more precision, or keep fewer periods with `where`."
            )
        with user_errors("scoring the table"):
            return total.total_table(self._table_for(plan), plan, formula, grouping)

    def count_clusters(self, plan: Plan, formula: Formula) -> dict[float, int]:
        with user_errors(_READING):
            return total.count_clusters(self._table_for(plan), plan, formula)

    def each_row(self, plan: Plan, formula: Formula) -> DataFrame:
        with user_errors("scoring the table"):
            return total.each_row(self._table_for(plan), plan, formula)

    @contextmanager
    def by_unit(self, plan: Plan, formula: Formula, panel: Panel) -> Iterator[tuple[Source, Counter[int]]]:
        units, patterns = pivoted(self.each_row(plan, formula), plan, panel)
        yield type(self)(units, Selection()), patterns

    def most_bytes(self) -> int | None:
        return result_limit(self._table.frame.sparkSession)

    def _table_for(self, plan: Plan) -> SparkTable:
        table = self._table
        for name in filter(table.collation, dict.fromkeys(plan.strata + plan.labels)):
            table = table.with_spelling(name, self._respellings(table.alias(name)))
        return table


def _draw(table: SparkTable, plan: Plan, cells: Cells, cutoffs: Array, tally: bool) -> Drawn:
    most_rows = int(2 * cells.rows @ cutoffs) + 1_000 + 2 * len(cells.id)  # with each cell's tallies
    drawn, repeats = draw.draw_rows(table, plan, cells.id, cutoffs, most_rows, tally)
    expected = (cells.rows - [drawn.gaps.excluded.get(each, 0) for each in cells.id.tolist()]) @ cutoffs
    excess = len(drawn.u) - expected  # without a tally, too few rows may only mean missing values
    implausible = (abs(excess) if tally else excess) > 6 * np.sqrt(expected) + 10
    if plan.id and implausible:
        draw.check_every_id(table, plan)
    if not plan.id and table.placed_in_files and (implausible or repeats > _CHANCE_REPEATS * len(drawn.u)):
        # Rows share a place in a way that the plan did not show, as when a file is read twice.
        return _draw(table.without_files(), plan, cells, cutoffs, tally)
    return drawn
