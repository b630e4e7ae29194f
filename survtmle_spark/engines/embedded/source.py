"""Any scan of Arrow batches as a source of counts, draws and totals."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from survtmle_spark.engines import arrow
from survtmle_spark.engines.embedded import draw
from survtmle_spark.engines.embedded.cells import count_cells
from survtmle_spark.engines.embedded.panel import pivoted
from survtmle_spark.engines.embedded.scan import Scan, each_batch
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY
from survtmle_spark.table.panel import Panel
from survtmle_spark.table.plan import Plan, Schema
from survtmle_spark.table.source import Cells, Drawn, Formula, Grouping, Source, refuse_null_clusters
from survtmle_spark.table.totals import Totals, added_up, total_of

_TOTALS_AT_ONCE = 16


@dataclass(frozen=True)
class EmbeddedSource:
    scan: Scan
    keeping: draw.Keeping

    def schema(self) -> Schema:
        return [(field.name, arrow.kind_of(field)) for field in self.scan.schema]

    def typed_as_categories(self) -> frozenset[str]:
        return frozenset(field.name for field in self.scan.schema if pa.types.is_dictionary(field.type))

    def most_bytes(self) -> int | None:
        return None

    def head(self, plan: Plan, rows: int) -> pd.DataFrame:
        first: list[pa.Table] = []
        for piece in self.scan.pieces(plan.numbers or self.scan.schema.names[:1]):
            first.append(arrow.decoded(piece().slice(0, rows)))
            if not (rows := rows - len(first[-1])):
                break
        return pd.DataFrame({name: arrow.as_number(pa.concat_tables(first)[name]) for name in plan.numbers})

    def count(self, plan: Plan) -> Cells:
        return count_cells(self.scan, plan)

    def draw(self, plan: Plan, cells: Cells, cutoffs: Array, *, tally: bool) -> Drawn:
        return draw.draw_rows(self.scan, plan, cells.id, cutoffs, tally, self.keeping)

    def total(self, plan: Plan, formula: Formula, grouping: Grouping) -> pd.DataFrame:
        sums: list[Totals] = []
        null_clusters: Counter[str] = Counter()
        work = partial(_total, plan, formula, grouping)
        for total, nulls in each_batch(self.scan, [*plan.used, *plan.cluster], work, _divisor(plan)):
            sums = [*sums, total] if len(sums) < _TOTALS_AT_ONCE else [added_up([*sums, total])]
            null_clusters += nulls
        refuse_null_clusters(null_clusters)
        return added_up(sums).frame()

    def count_clusters(self, plan: Plan, formula: Formula) -> dict[float, int]:
        """It holds the hash of each cluster, and no rows."""
        found: list[pd.DataFrame] = []
        for pairs in each_batch(self.scan, [*plan.used, *plan.cluster], partial(_clusters, plan, formula)):
            found.append(pairs)
            if sum(map(len, found)) > 2 * len(found[0]):
                found = [pd.concat(found).drop_duplicates()]
        return pd.concat(found).drop_duplicates()["value"].value_counts().to_dict()

    def each_row(self, plan: Plan, formula: Formula) -> Iterator[pa.Table]:
        work = partial(_each_row, plan, formula)
        return each_batch(self.scan, [*plan.used, *plan.id], work, _divisor(plan))

    @contextmanager
    def by_unit(self, plan: Plan, formula: Formula, panel: Panel) -> Iterator[tuple[Source, Counter[int]]]:
        with pivoted(self.each_row(plan, formula), plan, panel) as (units, patterns):
            yield EmbeddedSource(units, draw.Keeping(ids_compared=0)), patterns


def _divisor(plan: Plan) -> int:
    """A formula holds a few arrays for each column, and they should stay in the processor's cache."""
    return min(1 + len(plan.used) // 12, 4)


def _each_row(plan: Plan, formula: Formula, batch: pa.Table, _start: int) -> pa.Table:
    rows = _eligible(plan, batch)
    found = {name: arrow.plain(rows[name]) for name in plan.id}
    for name, values in formula.summands(*arrow.inputs_of(plan, rows, formula), NUMPY).items():
        found[name] = np.full(len(rows), values, dtype=float)
    return pa.table(found)


def _clusters(plan: Plan, formula: Formula, batch: pa.Table, _start: int) -> pd.DataFrame:
    rows = _eligible(plan, batch)
    (values,) = formula.summands(*arrow.inputs_of(plan, rows, formula), NUMPY).values()
    pairs = pd.DataFrame({"cluster": draw.hash_of(plan, plan.cluster, rows), "value": values * 1.0})
    return pairs.drop_duplicates()


def _total(
    plan: Plan, formula: Formula, grouping: Grouping, batch: pa.Table, _start: int
) -> tuple[Totals, Counter[str]]:
    rows = _eligible(plan, batch)
    by_cluster = plan.cluster and grouping.buckets > 1
    bucket = draw.hash_of(plan, plan.cluster, rows) % grouping.buckets if by_cluster else None
    subgroup = arrow.as_label(rows[grouping.by], plan.kinds[grouping.by]) if grouping.by else None
    total = total_of(arrow.inputs_of(plan, rows, formula), formula, len(rows), subgroup, bucket)
    return total, draw.null_clusters(plan, batch)


def _eligible(plan: Plan, batch: pa.Table) -> pa.Table:
    eligible = np.ones(len(batch), dtype=bool)
    for gaps in arrow.gaps_in(plan, batch, plan.required).values():
        eligible[gaps] = False
    return batch if eligible.all() else batch.filter(eligible)
