"""The second pass: a filter on U, which also tallies the missing values.

Only rows that are drawn or have a gap get past the filter. Grouping then leaves each drawn row by itself
and folds the others into one tally for each cell, so the table's rows are never shuffled or sorted.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from survtmle_spark.core.arrays import Array
from survtmle_spark.io.arrow import collect
from survtmle_spark.stages.batches import floats, frame_of
from survtmle_spark.stages.columns import Table, cell_id
from survtmle_spark.stages.ops import any_of
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Drawn, bad_id

_MOST_CUTOFFS = 16
_UNGROUPABLE = re.compile("map<|variant|geo(metry|graphy)")


def draw_query(table: Table, plan: Plan, cells: Array, cutoffs: Array) -> DataFrame:
    used = table.used(plan)
    carried = {f"v{index}": column for index, column in enumerate(used.values())}
    carried |= {f"id{index}": table.id_value(name) for index, name in enumerate(plan.id)}
    whole = list(enumerate(table.fields)) if plan.keep_all else []
    carried |= {f"whole{index}": F.col(f"c{index}") for index, _ in whole}
    ungroupable = [
        f"whole{index}" for index, each in whole if _UNGROUPABLE.search(each.dataType.simpleString())
    ]
    rows = table.frame.select(
        table.uniform(plan).alias("u"),
        cell_id(table.cell_keys(plan)).alias("cell"),
        *(column.alias(alias) for alias, column in carried.items()),
    )
    lacks = {name: F.col(f"v{index}").isNull() for index, name in enumerate(used)}
    no_id = [F.col(f"id{index}").isNull() for index in range(len(plan.id))]
    gaps = [lacks[name] for name in plan.tallied] + no_id
    below = _below_cutoff(cells, cutoffs)
    rows = rows.where(below | any_of(gaps)).select(
        "*", any_of([lacks[name] for name in plan.required] + no_id).alias("excluded"), below.alias("below")
    )
    rows = rows.withColumn("drawn", F.col("below") & ~F.col("excluded"))
    if_drawn = {alias: F.when(F.col("drawn"), F.col(alias)) for alias in ("u", *carried)}
    keys = [column.alias(alias) for alias, column in if_drawn.items() if alias not in ungroupable]
    others = [F.first(if_drawn[alias]).alias(alias) for alias in ungroupable]
    tally = F.array(*(F.count(F.when(gap, 1)) for gap in gaps), F.lit(0).cast("long"))
    grouped = rows.groupBy("cell", "excluded", *keys).agg(
        F.count("*").alias("rows"), tally.alias("gaps"), *others
    )
    return grouped.withColumn("gaps", F.when(F.array_max("gaps") > 0, F.col("gaps")))


def draw_rows(table: Table, plan: Plan, cells: Array, cutoffs: Array, most_rows: int) -> tuple[Drawn, int]:
    """Also returns the number of drawn rows whose U repeats. More than `most_rows` are never collected."""
    found = collect(draw_query(table, plan, cells, cutoffs).limit(min(most_rows, 2**31 - 1)))
    gaps = (
        pc.list_flatten(found["gaps"])
        .to_numpy()
        .reshape(-1, len(plan.tallied) + len(plan.id) + 1)
        .sum(axis=0)
    )
    if null_ids := [name for name, count in zip(plan.id, gaps[len(plan.tallied) :], strict=False) if count]:
        raise bad_id(dict.fromkeys(null_ids))
    excluded = found.filter(found["excluded"])
    drawn = found.filter(pc.is_valid(found["u"]))
    copies = drawn["rows"].to_numpy()
    if (copies > 1).any():  # equal rows with one identity were grouped; two of each are enough to show that
        copies = copies if copies.sum() <= most_rows else np.minimum(copies, 2)
        drawn = drawn.take(np.repeat(np.arange(len(drawn)), copies))
    u = floats(drawn["u"])
    repeats = pd.Series(u).duplicated(keep=False).to_numpy()
    _check_ids(plan, drawn.filter(repeats))
    return Drawn(
        u,
        drawn["cell"].to_numpy(),
        frame_of(plan, list(table.used(plan)), drawn),
        _whole_rows(table, drawn) if plan.keep_all else None,
        dict(zip(excluded["cell"].to_pylist(), excluded["rows"].to_pylist(), strict=True)),
        dict(zip(plan.tallied, gaps.tolist(), strict=False)),
    ), int(repeats.sum())


def check_every_id(table: Table, plan: Plan) -> None:
    """This shuffles the ids, so it is only for finding an example once a draw has gone wrong."""
    ids = [table.raw(name) for name in plan.id]
    for row in table.frame.groupBy(*ids).count().where("count > 1").limit(1).collect():
        raise bad_id(dict(zip(plan.id, row, strict=False)))


def coarsened(cutoffs: Array) -> Array:
    """Rounded up to a few levels, so that the filter stays short."""
    if len(np.unique(cutoffs)) <= _MOST_CUTOFFS:
        return cutoffs
    levels = np.geomspace(cutoffs[cutoffs > 0].min(), cutoffs.max(), _MOST_CUTOFFS)
    return levels[np.searchsorted(levels, cutoffs)]


def _below_cutoff(cells: Array, cutoffs: Array) -> Column:
    """Most rows fail the first, cheap comparison, and their cell is never worked out."""
    levels, counts = np.unique(cutoffs, return_counts=True)
    commonest = levels[counts.argmax()]
    cutoff = F.lit(float(commonest))
    for level in levels[levels != commonest]:
        # The ids are our own integers. As SQL they take one call to the JVM, and `isin` takes one for each.
        listed = ", ".join(f"{cell}L" for cell in cells[cutoffs == level].tolist())
        cutoff = F.when(F.expr(f"cell IN ({listed})"), float(level)).otherwise(cutoff)
    return (F.col("u") < float(levels.max())) & (F.col("u") < cutoff)


def _check_ids(plan: Plan, same_u: pa.Table) -> None:
    """Among 10¹¹ rows a few distinct ids do share a U, so the values themselves are compared."""
    seen = set()
    for identity in zip(*(same_u[f"id{index}"].to_pylist() for index in range(len(plan.id))), strict=True):
        if identity in seen:
            raise bad_id(dict(zip(plan.id, identity, strict=True)))
        seen.add(identity)


def _whole_rows(table: Table, drawn: pa.Table) -> pd.DataFrame:
    rows = drawn.select([f"whole{index}" for index in range(len(table.fields))])
    return rows.to_pandas(integer_object_nulls=True).set_axis([each.name for each in table.fields], axis=1)
