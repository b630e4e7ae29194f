"""The strata: cells merged by the user's columns, by exposure, by any rare arm or outcome, and by weight."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.allocation import FLOOR, pool_smallest
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.labels import MISSING_LABEL, number_label
from survtmle_spark.table.plan import OCTAVE_OF_ONE, Plan
from survtmle_spark.table.source import Cells

POOLED_LABEL = "(pooled)"
RARE = 0.1
MOST_UNCUT_VALUES = 30
_STRATA_BANDS = 10
_EXPOSURE_BANDS = 6

Cuts = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Strata:
    variables: tuple[str, ...]
    values: pd.DataFrame  # strata × variables, as text
    rows: Array
    mass: Array  # about the sum of their own weights, or else their number
    of_cell: Array
    cuts: Cuts
    pooled: int  # how many strata went into pools

    def labels(self, *, bare: bool = False) -> list[str]:
        """Such as `region=north, drug=1`, or when bare `north, 1`."""
        prefixes = ["" if bare else f"{name}=" for name in self.variables]
        rows = self.values.to_numpy()
        return [", ".join(map(str.__add__, prefixes, row)) or "all" for row in rows]


def quantile_cuts(peeked: pd.DataFrame) -> dict[str, list[float]]:
    """Where to cut each column that has many values."""
    shares = np.arange(1, _STRATA_BANDS) / _STRATA_BANDS
    return {
        name: np.unique(np.quantile(peeked[name].dropna(), shares, method="lower")).tolist()
        for name in peeked.columns
        if peeked[name].nunique() > MOST_UNCUT_VALUES
    }


def is_rare(coding: Coding) -> bool:
    share = coding.share_at_reference
    if coding.levels:
        return min(coding.levels.values()) < RARE
    return share > 1 - RARE or (0 < share < RARE and (coding.binary or coding.measure.role != "outcome"))


def stratify(
    plan: Plan, cells: Cells, codings: Mapping[str, Coding], n: int, seek_out: bool, earlier_cuts: Cuts
) -> Strata:
    """With `seek_out`, rare arms, rare outcomes and heavy rows get strata of their own."""
    cuts, arms = dict(plan.cuts), {}
    columns = {name: _column_labels(cells.strata[name], cuts.get(name)) for name in plan.strata}
    for name, coding in codings.items():
        if name in plan.as_levels:
            arms[name] = columns[name]
        elif (
            name in plan.keyed
            and name not in columns
            # Bands about a reference that no row has would tie the draw to the exposure's units and origin.
            and (coding.share_at_reference or coding.measure.role != "exposure")
            and (name in plan.crossed or (seek_out and is_rare(coding)))
        ):
            keys = cells.keys[name]
            arms[name] = columns[name] = _arm_labels(coding, keys)
            if name in plan.in_octaves and not coding.binary and not coding.levels:
                distance = _octave_ends(keys.to_numpy(float))
                cuts[name] = earlier_cuts.get(name) or _exposure_cuts(distance, cells.rows)
                columns[name] = np.where(
                    distance == 0, arms[name], _exposure_labels(coding, distance, cuts[name])
                )
    heaviest = _octave_ends(cells.keys[plan.weight.name].to_numpy(float)) if plan.weight else 1.0
    if plan.weight and seek_out:
        columns.setdefault(
            plan.weight.name, np.array([_intervals([end / 2, end])[0] for end in np.ravel(heaviest)])
        )
    labels = pd.DataFrame(columns, index=range(len(cells.rows)), dtype=object)
    of_cell = _group(labels)
    by = {plan.by: columns[plan.by]} if plan.by else {}
    rare = {name: each for name, each in arms.items() if is_rare(codings[name])}
    heavy = {
        each.name: columns[each.name] for each in plan.measures if each.is_weight and each.name in columns
    }
    pools = _pools(labels, [by | arms | heavy, by | arms, by | rare], n, always=bool(by))
    pooled = pool_smallest(_sum(of_cell, cells.rows), _group(pools), n)
    if pooled.any():
        labels.loc[pooled[of_cell]] = pools.loc[pooled[of_cell]]
        of_cell = _group(labels)
    first = np.unique(of_cell, return_index=True)[1]
    values = labels.iloc[first].reset_index(drop=True)
    rows, mass = _sum(of_cell, cells.rows), np.bincount(of_cell, cells.rows * heaviest)
    return Strata(tuple(columns), values, rows, mass, of_cell, cuts, int(pooled.sum()))


def _pools(
    labels: pd.DataFrame, choices: Sequence[Mapping[str, Array]], n: int, *, always: bool
) -> pd.DataFrame:
    """Each cell's pool. Pools are kept apart by the first of the choices of columns for which n has room.

    With `always` they are kept apart by the last at least, since a subgroup needs rows and an exact count.
    """
    one_pool = dict.fromkeys(labels.columns, POOLED_LABEL)
    for spared in choices:
        pools = pd.DataFrame({**one_pool, **spared}, index=labels.index, dtype=object)
        if FLOOR * (_group(pools).max() + 1) <= n / 2:
            return pools
    return pools if always else pd.DataFrame(one_pool, index=labels.index, dtype=object)


def _group(labels: pd.DataFrame) -> Array:
    """Each row's index among the distinct rows, in sorted order."""
    index = np.zeros(len(labels), dtype=np.int64)
    for name in labels.columns:
        codes, found = pd.factorize(labels[name], sort=True)
        index = np.unique(index * len(found) + codes, return_inverse=True)[1]
    return index


def _sum(group: Array, rows: Array) -> Array:
    return np.bincount(group, rows).astype(np.int64)


def _column_labels(values: pd.Series, cuts: Sequence[float] | None) -> Array:
    if cuts is None:
        return np.where(values.isna(), MISSING_LABEL, values.to_numpy(object))
    names = np.array([*_intervals([-np.inf, *cuts, np.inf]), MISSING_LABEL], dtype=object)
    return names[values.astype(float).fillna(-1).to_numpy(int)]


def _intervals(ends: Sequence[float]) -> list[str]:
    return [f"({number_label(low)} .. {number_label(high)}]" for low, high in pairwise(ends)]


def _arm_labels(coding: Coding, keys: pd.Series) -> Array:
    if coding.levels:
        return np.where(keys.isna(), MISSING_LABEL, keys.to_numpy(object))
    at_reference = keys.isin(coding.zero_words) if coding.measure.is_text else keys == 0
    other = coding.other_label or ("1" if coding.binary else f"not {coding.reference_label}")
    labels = np.where(at_reference, coding.reference_label, other)
    return np.where(keys.isna(), MISSING_LABEL, labels).astype(object)


def _octave_ends(keys: Array) -> Array:
    """The upper end of each cell's distances from the reference."""
    size = np.exp2(np.clip(np.abs(keys) - OCTAVE_OF_ONE, -1000, 1000))
    return np.where(keys == 0, 0.0, np.where(keys > 0, size, -size / 2))


def _exposure_cuts(distance: Array, rows: Array) -> list[float]:
    """Bands with equal shares, not of the rows, but of A and A², on which NPVI's influence depends."""
    ends, position = np.unique(distance[distance != 0], return_inverse=True)
    mass = np.bincount(position, rows[distance != 0])
    size = np.abs(ends) / np.abs(ends).max()
    share = (mass * size / (mass @ size) + mass * size**2 / (mass @ size**2)) / 2
    band = ((share.cumsum() - share / 2) * _EXPOSURE_BANDS).astype(int)
    return sorted({0.0, *ends[:-1][np.diff(band) > 0].tolist()})


def _exposure_labels(coding: Coding, distance: Array, cuts: Sequence[float]) -> Array:
    names = _intervals([-np.inf, *(coding.measure.reference + cut for cut in cuts), np.inf])
    return np.array(names, dtype=object)[np.searchsorted(cuts, distance)]
