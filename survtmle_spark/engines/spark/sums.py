"""The passes that sum over the table. They are all Spark SQL, so the executors need no Python."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from survtmle_spark.engines.arrow import as_double, as_label
from survtmle_spark.engines.spark.columns import SparkTable, cell_id, finite
from survtmle_spark.engines.spark.ops import SparkOps, literal_array, null_for_nan, opaque
from survtmle_spark.io.spark.transfer import collect
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.table.labels import MISSING_LABEL, seconds_of
from survtmle_spark.table.plan import Measure, Plan
from survtmle_spark.table.source import Cells, Formula, Grouping, too_many_cells
from survtmle_spark.table.totals import Totals, added_up

_MOST_SCANNED_LEVELS = 32  # beyond this, a broadcast join is faster than a search through the levels


def count_cells(table: SparkTable, plan: Plan) -> Cells:
    """The first pass: rows by cell, and the range of each exposure and outcome. It reads no covariates."""
    keys = {f"k{index}": key for index, key in enumerate(table.cell_keys(plan))}
    numeric = plan.numeric_measures
    sums = [F.count("*").alias("rows")]
    for index, each in enumerate(numeric):
        named = zip(("low", "high", "at"), _extent(table, each, plan), strict=True)
        sums += [column.alias(f"{part}{index}") for part, column in named]
    grouped = table.frame.groupBy(*(key.alias(name) for name, key in keys.items())).agg(*sums)
    cells = grouped.select(cell_id([F.col(name) for name in keys]).alias("cell"), "*")
    found = _occupied(collect(cells.limit(min(plan.most_cells + 1, 2**31 - 1))))
    if len(found) > plan.most_cells:
        raise too_many_cells(plan)

    rows, unread = found["rows"].to_numpy(), iter(keys)

    def next_key(name: str, is_label: bool) -> Array | pd.Categorical:
        column = found[next(unread)]
        return as_label(column, plan.kinds[name]) if is_label else as_double(column)

    strata = {name: next_key(name, name not in plan.cuts) for name in plan.strata}
    measures = {each.name: next_key(each.name, each.is_text) for each in plan.keyed_measures}
    extents = (
        {each.name: as_double(found[f"{part}{index}"]) / divisor for index, each in enumerate(numeric)}
        for part, divisor in (("low", 1), ("high", 1), ("at", rows))
    )
    return Cells.of(found["cell"].to_numpy(), rows, strata, measures, *extents)


def _extent(table: SparkTable, measure: Measure, plan: Plan) -> tuple[Column, Column, Column]:
    """A cell's least and greatest value off the reference, and its rows at the reference."""
    if measure.name in plan.keyed:
        # The cell is wholly at the reference, off it or missing, which saves work on every row.
        present = null_for_nan if measure.is_weight else finite
        low, high = (present(end(table.double(measure.name))) for end in (F.min, F.max))
        at = low == measure.reference
        return F.when(~at, low), F.when(~at, high), F.when(at, F.count("*")).otherwise(0)
    value = table.number(measure.name)
    off = F.when(value != measure.reference, value)
    return F.min(off), F.max(off), F.count(F.when(value == measure.reference, 1))


def total_table(table: SparkTable, plan: Plan, formula: Formula, grouping: Grouping) -> pd.DataFrame:
    keys = {"subgroup": table.key(grouping.by)} if grouping.by else {}
    if plan.cluster and grouping.buckets > 1:
        keys["bucket"] = table.hash_of(plan, plan.cluster).bitwiseAND(grouping.buckets - 1)
    rows, parts = _worked_out(table, plan, formula, keys)
    sums = (F.sum(each).alias(f"s{index}") for index, each in enumerate(parts.values()))
    found = _occupied(collect(rows.groupBy(*keys).agg(F.count("*").alias("rows"), *sums)))
    totals = dict(zip(["rows", *parts], map(as_double, found.columns[len(keys) :]), strict=True))
    return added_up([Totals(*_groups(found, plan, grouping), totals)]).frame()


def count_clusters(table: SparkTable, plan: Plan, formula: Formula) -> dict[float, int]:
    rows, parts = _worked_out(table, plan, formula, {"cluster": table.hash_of(plan, plan.cluster)})
    (values,) = parts.values()
    found = collect(rows.groupBy(values.alias("value")).agg(F.count_distinct("cluster").alias("clusters")))
    counts = zip(found["value"].to_pylist(), found["clusters"].to_pylist(), strict=True)
    return {value: clusters for value, clusters in counts if not math.isnan(value)}


def each_row(table: SparkTable, plan: Plan, formula: Formula) -> DataFrame:
    ids = {f"id{index}": F.col(table.alias(name)) for index, name in enumerate(plan.id)}
    rows, parts = _worked_out(table, plan, formula, ids)
    return rows.select(*ids, *parts.values()).toDF(*plan.id, *parts)


def _occupied(groups: pa.Table) -> pa.Table:
    """Without an empty table's one group. As a Spark filter, this could stall planning (see `opaque`)."""
    return groups.filter(pc.greater(groups["rows"], 0))


def _worked_out(
    table: SparkTable, plan: Plan, formula: Formula, keys: dict[str, Column]
) -> tuple[DataFrame, dict[str, Column]]:
    """The eligible rows with `keys`, and the formula's values on them."""
    aliases = {name: f"v{index}" for index, name in enumerate(plan.used)}
    used = table.used(plan) | {name: table.double(name) for name in plan.numeric if name in plan.required}
    columns = {aliases[name]: column for name, column in used.items()} | keys
    if any(len(levels) > _MOST_SCANNED_LEVELS for levels in formula.levels.values()):
        columns = {alias: opaque(column) for alias, column in columns.items()}  # a join follows
    # On a table made in memory, Spark would work out the projections before it folds their constants, and
    # so parse every lookup table again for every row. A subquery stops that, and is then pruned as unused.
    columns["unused"] = F.expr("(SELECT 1)")
    rows = table.having(plan, plan.required).select(
        *(column.alias(alias) for alias, column in columns.items())
    )

    codes, types = {}, dict(rows.dtypes)
    for name, levels in formula.levels.items():
        if plan.kinds[name] == "timestamp":
            levels = [level and repr(seconds_of(level)) for level in levels]
        rows, codes[name] = _level_codes(rows, aliases[name], types[aliases[name]], levels)
    ops = SparkOps(rows)
    parts = formula.summands({name: F.col(alias) for name, alias in aliases.items()}, ops.settle(codes), ops)
    # Spark's sum skips a null, which would hide the rows that gave no number.
    return ops.frame, {name: ops.fill(F.lit(each).cast("double"), math.nan) for name, each in parts.items()}


def _groups(found: pa.Table, plan: Plan, grouping: Grouping) -> tuple[Array, Array]:
    subgroups = np.full(len(found), "", dtype=object)
    if grouping.by:
        names = as_label(found["subgroup"], plan.kinds[grouping.by])
        subgroups = np.array([*names.categories, MISSING_LABEL], dtype=object)[names.codes]
    buckets = found["bucket"].to_numpy() if "bucket" in found.column_names else np.zeros(len(found), int)
    return subgroups, buckets


def _level_codes(
    rows: DataFrame, alias: str, sql_type: str, levels: Sequence[str | None]
) -> tuple[DataFrame, Column]:
    """Each row's index among the levels, or −1."""
    values, listed = F.col(alias), literal_array(levels, "string").cast(f"array<{sql_type}>")
    code = F.call_function("array_position", listed, values) - 1  # Spark 3.5's own wrapper takes no column
    if len(levels) > _MOST_SCANNED_LEVELS:
        lookup = rows.sparkSession.range(1).select(
            F.posexplode(listed).alias(f"{alias}code", f"{alias}level")
        )
        rows = rows.join(F.broadcast(lookup), values == F.col(f"{alias}level"), "left")
        code = F.col(f"{alias}code")
    if_null = levels.index(None) if None in levels else -1
    code = F.when(values.isNull(), if_null).otherwise(F.coalesce(code.cast("int"), F.lit(-1)))
    return rows, code.bitwiseAND(code)  # gives the code a Java method of its own (see ops.py)
