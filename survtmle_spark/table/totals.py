"""Evaluating and summing a `Formula` on rows in memory, in the form of `Drawn.frame`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from survtmle_spark.numeric.arrays import Array, codes_of
from survtmle_spark.numeric.ops import NUMPY, Values
from survtmle_spark.table.labels import MISSING_LABEL
from survtmle_spark.table.source import Formula, Grouping, group_index


def summands_of(frame: pd.DataFrame, formula: Formula) -> Mapping[str, Values]:
    columns = {name: each.to_numpy() if each.dtype.kind == "f" else each for name, each in frame.items()}
    codes = {name: codes_of(frame[name], levels) for name, levels in formula.levels.items()}
    return formula.summands(columns, codes, NUMPY)


def total_of(
    frame: pd.DataFrame, cluster: Array | None, formula: Formula, grouping: Grouping
) -> pd.DataFrame:
    """`Source.total` for these rows."""
    subgroup, found = pd.factorize(frame[grouping.by]) if grouping.by else (np.zeros(len(frame), int), [""])
    names = np.array([MISSING_LABEL, *map(str, found)], dtype=object)
    bucket = 0 if cluster is None else cluster % grouping.buckets
    group, keys = pd.factorize(bucket * len(names) + subgroup + 1)
    sums = {
        name: np.bincount(group, np.broadcast_to(values, group.shape), len(keys))
        for name, values in {"rows": 1.0, **summands_of(frame, formula)}.items()
    }
    return pd.DataFrame(sums, index=group_index(names[keys % len(names)], keys // len(names)))


def added_up(totals: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Merges totals by group. A NaN is kept, since skipping it would hide rows that gave no number."""
    stacked = pd.concat(totals)
    return stacked.groupby(level=[0, 1]).sum().mask(stacked.isna().groupby(level=[0, 1]).any())
