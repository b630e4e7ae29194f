"""Evaluating and summing a `Formula` on rows in memory, and merging such sums."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survtmle_spark.numeric.arrays import Array, codes_of
from survtmle_spark.numeric.ops import NUMPY, Values
from survtmle_spark.table.labels import MISSING_LABEL
from survtmle_spark.table.source import Formula, group_index

Inputs = tuple[Mapping[str, Values], Mapping[str, Array]]  # the `columns` and `codes` of `Formula.summands`


@dataclass(frozen=True)
class Totals:
    """Sums by subgroup and bucket. Each array has one entry for each group."""

    subgroup: Array
    bucket: Array
    sums: Mapping[str, Array]

    def frame(self) -> pd.DataFrame:
        """As `Source.total` gives them."""
        return pd.DataFrame(self.sums, group_index(self.subgroup, self.bucket)).sort_index()


def summands_of(frame: pd.DataFrame, formula: Formula) -> Mapping[str, Values]:
    """`frame` is in the form of `Drawn.frame`."""
    columns = {name: each.to_numpy() if each.dtype.kind == "f" else each for name, each in frame.items()}
    codes = {name: codes_of(frame[name], levels) for name, levels in formula.levels.items()}
    return formula.summands(columns, codes, NUMPY)


def total_of(
    inputs: Inputs, formula: Formula, rows: int, subgroup: pd.Categorical | None, bucket: Array | None
) -> Totals:
    values = {"rows": 1.0, **formula.summands(*inputs, NUMPY)}
    if subgroup is None and bucket is None:
        return _grand_total(values, rows)
    codes, found = (np.zeros(rows, int), [""]) if subgroup is None else (subgroup.codes, subgroup.categories)
    names = np.array([MISSING_LABEL, *found], dtype=object)
    return _grouped(codes.astype(int) + 1, names, 0 if bucket is None else bucket, values)


def added_up(parts: Sequence[Totals]) -> Totals:
    """A NaN is kept, since skipping it would hide rows that gave no number."""
    subgroup, names = pd.factorize(np.concatenate([each.subgroup for each in parts]))
    sums = {name: np.concatenate([each.sums[name] for each in parts]) for name in parts[0].sums}
    return _grouped(subgroup, names, np.concatenate([each.bucket for each in parts]), sums)


def _grand_total(values: Mapping[str, Values], rows: int) -> Totals:
    """Several times as fast as `_grouped`. A table with no rows has no group."""
    groups = min(rows, 1)
    sums = {
        name: np.full(groups, each.sum() if np.ndim(each) else each * rows) for name, each in values.items()
    }
    return Totals(np.full(groups, "", dtype=object), np.zeros(groups, dtype=int), sums)


def _grouped(subgroup: Array, names: Array, bucket: Array | int, values: Mapping[str, Values]) -> Totals:
    """`subgroup` holds indices into `names`."""
    group, keys = pd.factorize(bucket * len(names) + subgroup)
    sums = {
        name: np.bincount(group, np.broadcast_to(each, group.shape), len(keys))
        for name, each in values.items()
    }
    return Totals(names[keys % len(names)], keys // len(names), sums)
