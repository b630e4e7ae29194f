"""The first pass: rows by cell, and the range of each exposure and outcome. It reads no covariates."""

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from pyspark.sql import Column
from pyspark.sql import functions as F

from survtmle_spark.engines.spark.arrow import floats, labels
from survtmle_spark.engines.spark.columns import SparkTable, cell_id, finite
from survtmle_spark.engines.spark.ops import null_for_nan
from survtmle_spark.io.spark.transfer import collect
from survtmle_spark.table.plan import Measure, Plan
from survtmle_spark.table.source import Cells, too_many_cells


def count_cells(table: SparkTable, plan: Plan) -> Cells:
    keys = table.cell_keys(plan)
    numeric = [each for each in plan.measures if not each.is_text]
    sums = [F.count("*").alias("rows")]
    for index, each in enumerate(numeric):
        named = zip(("low", "high", "at"), _extent(table, each, plan), strict=True)
        sums += [column.alias(f"{part}{index}") for part, column in named]
    grouped = table.frame.groupBy(*(key.alias(f"k{index}") for index, key in enumerate(keys))).agg(*sums)
    cell = cell_id([F.col(f"k{index}") for index in range(len(keys))])
    found = collect(grouped.select(cell.alias("cell"), "*").limit(min(plan.most_cells + 1, 2**31 - 1)))
    found = found.filter(
        pc.greater(found["rows"], 0)
    )  # as a Spark filter, it could stall planning (see `opaque`)
    if len(found) > plan.most_cells:
        raise too_many_cells(plan)

    rows = found["rows"].to_numpy()
    is_label = [name not in plan.cuts for name in plan.strata] + [
        each.is_text for each in plan.keyed_measures
    ]
    names = [*plan.strata, *(each.name for each in plan.keyed_measures)]
    values = [
        (
            name,
            np.asarray(labels(found[f"k{index}"], plan.kinds[name])) if text else floats(found[f"k{index}"]),
        )
        for index, (name, text) in enumerate(zip(names, is_label, strict=True))
    ]
    low, high, at_reference = (
        {each.name: floats(found[f"{part}{index}"]) / divisor for index, each in enumerate(numeric)}
        for part, divisor in (("low", 1), ("high", 1), ("at", rows))
    )
    parts = dict(values[: len(plan.strata)]), dict(values[len(plan.strata) :]), low, high, at_reference
    return Cells(
        found["cell"].to_numpy(), rows, *(pd.DataFrame(part, index=range(len(rows))) for part in parts)
    )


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
