"""One column's table of values, from sums by its steps or its categories.

Each fit is empirical Bayes: a posterior mean, under the prior with the highest marginal likelihood. So it
needs no held-out rows, its cost does not grow with the rows, and it is flat where there is only noise.
"""

from dataclasses import dataclass

import numpy as np

from survtmle_spark.numeric.arrays import Array

_KNOTS = 20  # at quantiles
_EVEN_KNOTS = 10  # and at equal steps, for the tails
_PRIORS = np.geomspace(1e-2, 1e10, 31)  # variances, in units of the best measured coefficient's noise
_LEAST_EVIDENCE = 1.0  # the log marginal likelihood ratio below which a table is left flat
_COST_OF_A_JUMP = 9.0  # taken off that ratio for each jump, because its place was chosen from the data
_MOST_JUMPS = 4


@dataclass(frozen=True)
class Sums:
    """The rows' sums for each step or category of one column."""

    weight: Array
    total: Array  # of the weighted target
    noise: float  # a total's variance, for each unit of its weight

    @property
    def mean(self) -> float:
        return float(self.total.sum() / self.weight.sum())


@dataclass(frozen=True)
class Smooth:
    table: Array
    evidence: float  # the log marginal likelihood ratio against a flat table


def shapes_for(weight: Array) -> list[Array]:
    """Bases whose coefficients get independent priors: a line, a linear spline and a random walk."""
    steps, below = np.arange(len(weight)), weight.cumsum() / weight.sum()
    knots = np.unique(np.searchsorted(below, np.linspace(1e-9, 1 - 1e-9, _KNOTS + 1)))
    if len(knots) < 2:
        return []
    knots = np.union1d(knots, np.linspace(knots[0], knots[-1], _EVEN_KNOTS + 1).astype(int))
    rises = np.clip((steps[:, None] - knots[:-1]) / np.diff(knots), 0, 1)
    line = rises @ np.diff(knots)[:, None] / np.ptp(knots)
    bends = np.maximum(line - (knots[1:-1] - knots[0]) / np.ptp(knots), 0)
    return [line, np.hstack([3 * line, bends]), rises]


def smooth_levels(sums: Sums) -> Smooth:
    evidence, effects = _shrunk(sums.weight, sums.total - sums.mean * sums.weight, sums.noise)
    return Smooth(sums.mean + effects, evidence)


def smooth_steps(sums: Sums, shapes: list[Array]) -> Smooth:
    """A curve, with jumps where the sums leave no doubt of them."""
    steps = np.arange(len(sums.weight))
    free = np.ones((len(steps), 1))
    best = _likeliest(sums, shapes, free)
    while best.evidence and free.shape[1] <= _MOST_JUMPS:
        # The cumulative sum of the residuals peaks where the curve has smoothed over a jump.
        place = np.argmax(np.abs(np.cumsum(sums.total - sums.weight * best.table)))
        free = np.column_stack([free, steps > place])
        jumping = _likeliest(sums, shapes, free)
        if jumping.evidence <= best.evidence:
            break
        best = jumping
    return best


def _likeliest(sums: Sums, shapes: list[Array], free: Array) -> Smooth:
    """The fit with the most evidence among the bases. The columns of `free` are added unshrunk."""
    weighted = free * sums.weight[:, None]
    inverse = np.linalg.pinv(free.T @ weighted)
    base = free @ (inverse @ (sums.total @ free))
    of_jumps = (base - sums.mean) @ sums.total / (2 * sums.noise) - _COST_OF_A_JUMP * (free.shape[1] - 1)
    best = Smooth(base, of_jumps if free.shape[1] > 1 else 0.0)
    for shape in shapes:
        columns = shape - free @ (inverse @ (weighted.T @ shape))
        information, axes = np.linalg.eigh(columns.T @ (columns * sums.weight[:, None]))
        if information[-1] > 1e-12 * sums.weight.sum():
            evidence, found = _shrunk(np.maximum(information, 0), sums.total @ columns @ axes, sums.noise)
            if evidence and of_jumps + evidence > best.evidence:
                best = Smooth(base + columns @ (axes @ found), of_jumps + evidence)
    return best


def _shrunk(information: Array, score: Array, noise: float) -> tuple[float, Array]:
    """The evidence for independent coefficients of one unknown variance, and their posterior means."""
    priors = _PRIORS[:, None] / information.max()
    gains = priors / (1 + priors * information)
    evidence = (gains @ score**2 / noise - np.log1p(priors * information).sum(axis=1)) / 2
    best = np.argmax(evidence)
    if evidence[best] < _LEAST_EVIDENCE:
        return 0.0, np.zeros(len(score))
    return float(evidence[best]), gains[best] * score
