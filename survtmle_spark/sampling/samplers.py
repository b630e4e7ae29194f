"""Fixed-size samplers. Each says how many rows to take from every stratum: those with the smallest U.

Within a stratum p is constant, so both the Pareto ranks and conditional Poisson sampling order its rows
by U alone. Given these counts the sample is a stratified simple random sample.
"""

import numpy as np

from survtmle_spark.numeric.arrays import Array

_BATCH = 64


def enough_for(expected: Array) -> Array:
    """A count that a draw with this expectation all but never exceeds."""
    return np.ceil(expected + 5 * np.sqrt(expected) + 10).astype(np.int64)


def pareto_counts(u: Array, stratum: Array, p: Array, n: int) -> Array:
    """The n smallest ranks [U / (1 − U)] / [p / (1 − p)]. Rows with p = 1 have rank 0."""
    rank = u / (1 - u) * ((1 - p) / p)[stratum]
    return np.bincount(stratum[np.argpartition(rank, n - 1)[:n]], minlength=len(p))


def rejective_counts(rows: Array, p: Array, n: int, rng: np.random.Generator) -> Array:
    """Independent Binomial(rows, p) counts, conditioned on their sum being n. It takes about √(2πn) tries."""
    while True:
        counts = rng.binomial(rows, p, size=(_BATCH, len(rows)))
        exact = np.flatnonzero(counts.sum(axis=1) == n)
        if len(exact):
            return counts[exact[0]]
