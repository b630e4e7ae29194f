"""From h to inclusion probabilities, and from those to each stratum's count under a fixed-size sampler.

Within a stratum p is constant, so both the Pareto ranks and conditional Poisson sampling order its rows by U
alone. Given their counts, the sample is a stratified simple random sample.
"""

import numpy as np

from survtmle_spark.numeric.arrays import Array

FLOOR = 20  # the rows that every stratum expects, unless it has fewer
_BATCH = 64


def floors(rows: Array) -> Array:
    return np.minimum(rows, FLOOR)


def inclusion_probabilities(h: Array, rows: Array, n: int, least_rows: Array | None = None) -> Array:
    """p proportional to h wherever neither the cap at 1 nor a floor binds, with Σ rows · p = n."""
    if n >= rows.sum():
        return np.ones(len(rows))
    least = (floors(rows) if least_rows is None else least_rows) / rows
    least = least * min(1.0, n / max(float(least @ rows), 1.0))
    # The expected size grows with the factor, piecewise linearly: bisect, then solve the last piece exactly.
    low, high = np.log(n / (h @ rows)) - 60, -np.log(h.min())
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if np.clip(np.exp(middle) * h, least, 1) @ rows < n else (low, middle)
    p = np.clip(np.exp(high) * h, least, 1)
    p[p > 1 - 1e-9] = 1.0
    free = (p > least) & (p < 1)
    if free.any():
        p[free] *= (n - p[~free] @ rows[~free]) / (p[free] @ rows[free])
    return p


def scaled(h: Array, rows: Array) -> Array:
    """h with a mean of 1 over the table."""
    return h * rows.sum() / (h @ rows)


def pool_smallest(rows: Array, family: Array, n: int) -> Array:
    """Which strata to pool so that the floors use at most half of n. Each family gets a pool of its own."""
    pooled = np.zeros(len(rows), dtype=bool)
    if floors(rows).sum() > n / 2:
        largest_first = np.argsort(-rows, kind="stable")
        room = n / 2 - FLOOR * len(np.unique(family))
        pooled[largest_first[floors(rows[largest_first]).cumsum() > room]] = True
    return pooled


def safe_h(rows: Array, mass: Array) -> Array:
    """The h to use when nothing is known of the strata.

    Its variance is within twice that of both proportional and equal allocation.
    """
    return scaled(np.maximum(mass / mass.sum(), 1 / len(rows)) / rows, rows)


def whole_counts(expected: Array) -> Array:
    """The expected counts, rounded so that their total is kept."""
    return np.diff(np.round(np.cumsum(expected)), prepend=0).astype(np.int64)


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
