"""Outcomes that are free of censoring, by Kaplan and Meier's estimator within cells of like rows.

With G the chance of being uncensored, λ the hazard of censoring, and m the mean outcome of those at risk,

    Y* = known · Y / G + Σₖ (censoredₖ − at riskₖ · λₖ) · mₖ / Gₖ        (Rubin and van der Laan, 2007)

In a cell, Y*'s mean is Kaplan and Meier's estimate, or Aalen and Johansen's with competing events, and its
spread gives their standard error. Times are used as they are, with no grid. At a tie the event comes first.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.numeric.arrays import Array

_NOBODY = 1e-9  # a share of a cell's weight that is only rounding


@dataclass(frozen=True)
class RiskSets:
    """The distinct times of each cell, in order. The arrays after `step` have one entry for each of them."""

    row_time: Array
    row_censored: Array
    row_weight: Array  # It adds up to 1 in each cell, so that small cells keep their digits in running sums.
    step: Array  # each row's position among the distinct times
    time: Array
    first: Array  # the position of its cell's first time
    last: Array
    hazard: Array  # of censoring, among those whose event has not come by then

    @staticmethod
    def of(time: Array, censored: Array, weight: Array, cell: Array) -> RiskSets:
        order = np.lexsort((time, cell))
        weight, step = weight / np.bincount(cell, weight)[cell], np.empty(len(time), dtype=np.intp)
        is_new = np.append(True, (np.diff(time[order]) != 0) | (np.diff(cell[order]) != 0))
        step[order], own = is_new.cumsum() - 1, cell[order][is_new]
        first, last = np.searchsorted(own, own), np.searchsorted(own, own, "right") - 1
        sets = RiskSets(time, censored, weight, step, time[order][is_new], first, last, np.zeros(len(own)))
        lost = np.bincount(step, weight * censored)
        later = np.where(np.arange(len(own)) < last, sets._after(np.bincount(step, weight)), 0.0)
        return replace(sets, hazard=np.divide(lost, lost + later, out=np.zeros(len(own)), where=lost > 0))

    def free_of_censoring(self, y: Array, horizon: float, guess: Array) -> tuple[Array, Array]:
        """Y*, and each row's m at its own time. `y` is read only where it is known by the horizon.

        Where a cell's last rows are censored, nobody is left to speak for them, so they keep their `guess`.
        """
        hazard = np.where((self.time < horizon) & (self.hazard < 1), self.hazard, 0.0)
        unknown = self.row_censored & (hazard > 0)[self.step]
        y = np.where(self.row_censored & (self.row_time < horizon), guess, y)
        after = np.exp(self._up_to(np.log1p(-hazard)))
        inverse = np.where(unknown, 0.0, ((1 - hazard) / after)[self.step])
        mass, total = (
            self._after(np.bincount(self.step, self.row_weight * inverse * each)) for each in (1.0, y)
        )
        m = np.divide(total, mass, out=np.zeros(len(mass)), where=mass > _NOBODY)
        expected = self._up_to(hazard * m / after)[self.step]
        # A row that is censored at this time was at risk of it. One whose event came was not.
        own = np.where(unknown, 1.0, hazard[self.step]) * (m / after)[self.step]
        return inverse * y + own - expected, np.where(unknown, m[self.step], y)

    def unfollowed(self, horizon: float) -> Array:
        """Each row's share of its cell's fate that is guessed, because the cell was not followed that far."""
        ran_out = (self.hazard == 1) & (self.time < horizon)
        uncensored = np.exp(self._up_to(np.log1p(-np.where(self.hazard < 1, self.hazard, 0.0))))
        return (ran_out / uncensored)[self.step] * self.row_censored

    def _up_to(self, values: Array) -> Array:
        running = values.cumsum()
        return running - (running - values)[self.first]

    def _after(self, values: Array) -> Array:
        running = values.cumsum()
        return running[self.last] - running
