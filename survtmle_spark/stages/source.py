"""A Spark DataFrame, classic or Connect, as a source of counts and draws."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from survtmle_spark.core.arrays import Array
from survtmle_spark.io.spark_errors import user_errors
from survtmle_spark.settings import Settings
from survtmle_spark.stages import count, draw, score
from survtmle_spark.stages.columns import kind_of, open_table
from survtmle_spark.table.plan import Plan, Schema
from survtmle_spark.table.scoring import Scorer
from survtmle_spark.table.source import Cells, Drawn

_READING = "reading the table"
_CHANCE_REPEATS = 1e-3  # the share of drawn rows that could share a U by chance, on the largest tables


class SparkSource:
    def __init__(self, frame: DataFrame, settings: Settings) -> None:
        self._table = open_table(frame, settings)
        self._executors_checked = False

    def schema(self) -> Schema:
        return [(each.name, kind_of(each.dataType)) for each in self._table.fields]

    def peek(self, plan: Plan, rows: int) -> pd.DataFrame:
        with user_errors(_READING):
            return count.peek(self._table, plan, rows)

    def count(self, plan: Plan, max_cells: int) -> Cells:
        with user_errors(_READING):
            self._counted = count.count_cells(self._table, plan, max_cells)
        return self._counted

    def draw(self, plan: Plan, cells: Array, cutoffs: Array) -> Drawn:
        cutoffs = draw.coarsened(cutoffs)
        rows = self._counted.rows[self._counted.position(cells)]
        with user_errors(_READING):
            drawn, repeats = draw.draw_rows(
                self._table, plan, cells, cutoffs, int(2 * rows @ cutoffs) + 1_000
            )
            expected = (rows - np.array([drawn.excluded.get(each, 0) for each in cells.tolist()])) @ cutoffs
            implausible = abs(len(drawn.u) - expected) > 6 * np.sqrt(expected) + 10
            if plan.id and implausible:
                draw.check_every_id(self._table, plan)
        if self._table.placed_in_files and (implausible or repeats > _CHANCE_REPEATS * len(drawn.u)):
            # A join or an explode made several rows from one row of a file.
            self._table = self._table.without_files()
            return self.draw(plan, cells, cutoffs)
        return drawn

    def prepare_scoring(self, needs_python: bool) -> None:
        if needs_python and not self._executors_checked:
            score.check_executors(self._table.frame.sparkSession)
            self._executors_checked = True

    def score(self, plan: Plan, scorer: Scorer) -> pd.DataFrame:
        with user_errors("scoring the table"):
            return score.score_table(self._table, plan, scorer)
