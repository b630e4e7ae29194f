"""The second pass: it keeps the rows whose U, a uniform hash of their identity, is below their cell's cutoff.

A job's first draw also tallies the missing values, so rows that have one get past the filter too. Grouping
then leaves each drawn row by itself and folds the others into one tally for each cell, so the table's rows
are never shuffled or sorted.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from survtmle_spark.engines.arrow import as_double, as_label, refuse_repeats, repeated
from survtmle_spark.engines.spark.columns import SparkTable, cell_id
from survtmle_spark.engines.spark.ops import any_of, opaque
from survtmle_spark.io.spark.transfer import collect_at_most
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.table.labels import usual_spellings
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Cells, Drawn, Gaps, bad_id, refuse_null_clusters

_MOST_CUTOFFS = 16
_CHANCE_REPEATS = 1e-3  # the share of drawn rows that could share a U by chance, on the largest tables
_UNGROUPABLE = re.compile("map<|variant|geo(metry|graphy)")


def draw_rows(table: SparkTable, plan: Plan, cells: Cells, cutoffs: Array, tally: bool) -> Drawn:
    cutoffs = _coarsened(cutoffs)
    most_rows = int(2 * cells.rows @ cutoffs) + 1_000 + 2 * len(cells.id)  # with each cell's tallies
    drawn, repeats = _draw(table, plan, cells.id, cutoffs, most_rows, tally)
    expected = (cells.rows - [drawn.gaps.excluded.get(each, 0) for each in cells.id.tolist()]) @ cutoffs
    excess = len(drawn.u) - expected  # without a tally, too few rows may only mean missing values
    implausible = (abs(excess) if tally else excess) > 6 * np.sqrt(expected) + 10
    if plan.id and implausible:
        _check_every_id(table, plan)
    if not plan.id and table.placed_in_files and (implausible or repeats > _CHANCE_REPEATS * len(drawn.u)):
        # Rows share a place in a way that the plan did not show, as when a file is read twice.
        return draw_rows(replace(table, placed_in_files=False), plan, cells, cutoffs, tally)
    return drawn


def _draw(
    table: SparkTable, plan: Plan, cells: Array, cutoffs: Array, most_rows: int, tally: bool
) -> tuple[Drawn, int]:
    """Also returns the number of drawn rows whose U repeats. The draw is cut short at `most_rows`."""
    rows, below = _candidates(table, plan, float(cutoffs.max()), tally), _below_cutoff(cells, cutoffs)
    if tally:
        found = collect_at_most(_with_tallies(rows, below, plan), most_rows)
        gaps, at = _gaps_in(found, plan), _drawn_positions(found, most_rows)
    else:
        found = collect_at_most(rows.where(below & ~_excluded(plan)), most_rows, spread_by="u")
        gaps, at = Gaps(), np.arange(len(found))
    u = as_double(found["u"])[at]
    repeats = at[np.isin(u, repeated(u))]
    if plan.id and len(repeats):
        refuse_repeats(plan.id, [found.select([f"id{index}" for index in range(len(plan.id))]).take(repeats)])
    spellings = {
        name: usual_spellings(as_label(found[f"text{index}"], "text")[at])
        for index, name in enumerate(plan.worded)
    }
    margins = {
        names: found[f"cluster{index}"].fill_null(0).to_numpy()[at]
        for index, names in enumerate(_clusterings(plan))
    }
    cell, cluster = found["cell"].to_numpy()[at], margins.pop(plan.cluster, None)
    frame, whole_rows = _frame_of(plan, found, at), _whole_rows(table, plan, found, at)
    return Drawn(u, cell, frame, whole_rows, cluster, gaps, spellings, margins), len(repeats)


def _candidates(table: SparkTable, plan: Plan, cutoff: float, tally: bool) -> DataFrame:
    """The rows that may be drawn or may have a gap, with the columns that a drawn one brings to the driver.

    This test is all that most rows of the table meet, so it is as cheap as it can be.
    """
    identities = plan.id + plan.cluster
    passes = F.col("u") < opaque(F.lit(cutoff))
    if tally:
        passes |= table.may_lack(plan, dict.fromkeys(plan.tallied + identities))
    columns = {
        "cell": cell_id(table.cell_keys(plan)),
        "u": F.col("u"),
        **{f"v{index}": column for index, column in enumerate(table.used(plan).values())},
        **{f"text{index}": table.raw(name) for index, name in enumerate(plan.worded)},
        **{f"id{index}": table.id_value(name) for index, name in enumerate(plan.id)},
        **{f"null{index}": table.id_value(name).isNull() for index, name in enumerate(identities)},
        **{f"cluster{at}": table.hash_of(plan, names) for at, names in enumerate(_clusterings(plan))},
        **{f"whole{index}": F.col(f"c{index}") for index in range(len(table.fields) * plan.keep_all)},
    }
    rows = table.frame.withColumn("u", table.uniform(plan)).where(passes)
    # Spark would otherwise merge a later filter into this one, and then work out every row's cell.
    return rows.select(*(opaque(column).alias(name) for name, column in columns.items()))


def _clusterings(plan: Plan) -> list[tuple[str, ...]]:
    return [plan.cluster, *plan.margins] if plan.cluster else []


def _lacking(plan: Plan, names: Sequence[str]) -> list[Column]:
    """Whether a candidate lacks each of these columns, and then each of the `id`'s and the `cluster`'s."""
    aliases = {name: f"v{index}" for index, name in enumerate(plan.used)}
    identities = [F.col(f"null{index}") for index in range(len(plan.id + plan.cluster))]
    return [F.col(aliases[name]).isNull() for name in names] + identities


def _excluded(plan: Plan) -> Column:
    return any_of(_lacking(plan, plan.required))


def _with_tallies(rows: DataFrame, below: Column, plan: Plan) -> DataFrame:
    lacking = _lacking(plan, plan.tallied)
    carried = [each for each in rows.schema.fields[1:] if not each.name.startswith("null")]
    rows = rows.where(below | any_of(lacking)).withColumn("excluded", _excluded(plan))
    rows = rows.withColumn("drawn", below & ~F.col("excluded"))
    keys, others = [], []
    for each in carried:
        if_drawn = F.when(F.col("drawn"), F.col(each.name))
        if _UNGROUPABLE.search(each.dataType.simpleString()):
            others.append(F.first(if_drawn).alias(each.name))
        else:
            keys.append(if_drawn.alias(each.name))
    counts, zero = [F.count(F.when(gap, 1)) for gap in lacking], F.lit(0).cast("long")
    gaps = F.when(F.greatest(*counts, zero, zero) > 0, F.array(*counts, zero))
    return rows.groupBy("cell", "excluded", *keys).agg(
        F.count("*").alias("rows"), gaps.alias("gaps"), *others
    )


def _gaps_in(found: pa.Table, plan: Plan) -> Gaps:
    width = len(plan.tallied + plan.id + plan.cluster) + 1
    counts = iter(pc.list_flatten(found["gaps"]).to_numpy().reshape(-1, width).sum(axis=0).tolist())
    missing, ids, clusters = (
        {name: next(counts) for name in names} for names in (plan.tallied, plan.id, plan.cluster)
    )
    if any(ids.values()):
        raise bad_id({name: None for name, nulls in ids.items() if nulls})
    refuse_null_clusters(clusters)
    excluded = found.select(["cell", "rows"]).filter(found["excluded"])
    return Gaps(dict(zip(excluded["cell"].to_pylist(), excluded["rows"].to_pylist(), strict=True)), missing)


def _drawn_positions(found: pa.Table, most_rows: int) -> Array:
    copies = found["rows"].to_numpy() * ~np.isnan(as_double(found["u"]))
    # Grouping merged identical rows. They are restored, or if too many, two of each to show the repeat.
    return np.repeat(np.arange(len(found)), copies if copies.sum() <= most_rows else np.minimum(copies, 2))


def _frame_of(plan: Plan, found: pa.Table, at: Array) -> pd.DataFrame:
    """A column at a time, so that the driver holds no third copy of the rows."""
    numeric, columns = set(plan.numeric), {}
    for index, name in enumerate(plan.used):
        column = found[f"v{index}"]
        columns[name] = as_double(column)[at] if name in numeric else as_label(column, plan.kinds[name])[at]
    return pd.DataFrame(columns, index=pd.RangeIndex(len(at)), copy=False)


def _check_every_id(table: SparkTable, plan: Plan) -> None:
    """This shuffles the ids, so it is only for finding an example once a draw has gone wrong."""
    ids = [table.raw(name) for name in plan.id]
    for row in table.frame.groupBy(*ids).count().where("count > 1").limit(1).collect():
        raise bad_id(dict(zip(plan.id, row, strict=False)))


def _coarsened(cutoffs: Array) -> Array:
    """The cutoffs rounded up to a few distinct values, so that the filter's expression stays short."""
    if len(np.unique(cutoffs)) <= _MOST_CUTOFFS:
        return cutoffs
    levels = np.geomspace(cutoffs[cutoffs > 0].min(), cutoffs.max(), _MOST_CUTOFFS)
    return levels[np.searchsorted(levels, cutoffs)]


def _below_cutoff(cells: Array, cutoffs: Array) -> Column:
    levels, counts = np.unique(cutoffs, return_counts=True)
    commonest = levels[counts.argmax()]
    cutoff = F.lit(float(commonest))
    for level in levels[levels != commonest]:
        # The ids are our own integers. As SQL they take one call to the JVM, and `isin` takes one for each.
        listed = ", ".join(f"{cell}L" for cell in cells[cutoffs == level].tolist())
        cutoff = F.when(F.expr(f"cell IN ({listed})"), float(level)).otherwise(cutoff)
    return F.col("u") < cutoff


def _whole_rows(table: SparkTable, plan: Plan, found: pa.Table, at: Array) -> pd.DataFrame | None:
    if not (plan.keep_all or plan.keep_ids):
        return None
    prefix, names = (
        ("whole", [each.name for each in table.fields]) if plan.keep_all else ("id", list(plan.id))
    )
    rows = found.select([f"{prefix}{index}" for index in range(len(names))]).take(at)
    return rows.to_pandas(integer_object_nulls=True).set_axis(names, axis=1)
