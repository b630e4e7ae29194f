"""Values that do not belong with a column's others: codes for "unknown", and typing errors."""

import re

import numpy as np

from survtmle_spark.numeric.arrays import Array

# 8, 9, 77, 97, 999, 999.9, −1 and their like, and the ends of integer types.
_CODE = re.compile(r"-[1-9]|[89]|-?(9+[6-9](\.9+)?|77+|88+|255|3276[78]|65535|214748364[78])")
_MOST_CODES = 4  # at one end
_LEAST_CODE_ROWS = 3
_MOST_OF_ONE_DIGIT = 0.1  # of the rows. A dose of 9 or a vote of −1 is common, and a code is not
_SPIKE = 5  # times the rows that each neighbouring value has
_MOST_WILD = 0.25  # of the rows
_LEAST_JUMP, _JUMP_FROM_HEAP = 4.0, 50.0  # times the next value's distance from the median
_FEW = 10
_ENOUGH_FOR_A_MEDIAN = 50_000
_TAIL = 30  # distinct values
_CHANCE = 1e-4  # of a false alarm at one gap, if the tail falls as a power


def wild_values(values: Array) -> Array:
    """The values at either end that are codes, or lie beyond a gap that even a heavy tail would not leave."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < 3:
        return distinct[:0]
    low, high = (
        max(_codes(each, rows), _beyond_a_gap(each, rows))
        for each, rows in ((distinct, counts), (distinct[::-1], counts[::-1]))
    )
    return np.union1d(distinct[:low], distinct[len(distinct) - high :])


def _codes(values: Array, counts: Array) -> int:
    """How many of the outermost values, which come first, are codes."""
    found = 0
    for size in range(1, min(_MOST_CODES, len(values) - 2) + 1):
        innermost, rest = values[size - 1], values[size:]
        if not _CODE.fullmatch(f"{innermost:.12g}"):
            break
        rows = counts[:size].sum()
        if rows < _LEAST_CODE_ROWS or (abs(innermost) < 10 and rows > _MOST_OF_ONE_DIGIT * counts.sum()):
            continue
        far_end = rest[-1 - len(rest) // 50]
        apart = abs(innermost - rest[0]) >= abs(rest[0] - far_end) / 2
        spike = len(rest) >= _FEW and counts[size - 1] >= _SPIKE * (counts[size : size + 5].max() + 1)
        if apart or spike:
            found = size
    return found


def _beyond_a_gap(values: Array, counts: Array) -> int:
    """How many of the outermost values, which come first, lie beyond an unlikely gap.

    In a power-law tail, the k-th spacing of the logarithms, times k, is exponential with the same mean for
    all k (Rényi). The spacings on the inner side of the gap estimate that mean (Hill). Where the other values
    end in a heap there is no tail to compare with, so a much wider gap is required.
    """
    half = len(values) // 2
    distance = np.abs(values - values[half])
    typical = np.median(distance[:: len(distance) // _ENOUGH_FOR_A_MEDIAN + 1])
    logs = np.log(np.maximum(distance[: half + 1], typical))
    steps = -np.diff(logs)
    gaps = (steps >= np.log(_LEAST_JUMP)) & (counts[:half].cumsum() <= _MOST_WILD * counts.sum())
    scaled = steps * np.arange(1, half + 1)
    for at in np.flatnonzero(gaps)[::-1]:
        inside = scaled[at + 1 : at + 1 + _TAIL]
        inside = inside[inside > 0]
        beyond_a_heap = counts[at + 1] >= _FEW and steps[at] >= np.log(_JUMP_FROM_HEAP)
        if beyond_a_heap or (len(inside) and scaled[at] > inside.sum() * (_CHANCE ** (-1 / len(inside)) - 1)):
            return int(at) + 1
    return 0
