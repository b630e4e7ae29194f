"""The rows that the driver holds: for every stratum, those with the smallest U, in order.

The pilot and the sample are both runs of these, so one generous draw usually serves both. The table is
read again only if a stratum falls short, and how generous a draw was never changes the sample.
"""

from collections.abc import Callable

import numpy as np

from survtmle_spark.errors import DataError
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.allocation import enough_for
from survtmle_spark.sampling.strata import Strata
from survtmle_spark.table.source import Cells, Drawn


def cutoffs_for(wanted: Array, rows: Array) -> Array:
    """Bounds on U that all but surely let this many of the rows pass."""
    return np.minimum(enough_for(wanted) / rows, 1.0)


class Reservoir:
    def __init__(
        self, cells: Cells, strata: Strata, draw: Callable[[Array], Drawn], first: Drawn, cutoffs: Array
    ):
        """`first` was drawn with `cutoffs`. Like those that `draw` takes, they are by cell."""
        self._cells, self._strata, self._draw = cells, strata, draw
        self._hold(first, cutoffs)

    def ensure(self, counts: Array) -> None:
        """Hold at least this many rows of each stratum, or all that it has."""
        rows = self._strata.rows
        wanted = np.minimum(counts, rows)
        while (self.held < wanted).any():
            cutoffs = np.maximum(self._cutoffs, cutoffs_for(wanted, rows))
            cutoffs = np.where(
                self.held < wanted, np.maximum(cutoffs, np.minimum(self._cutoffs * 1.05, 1)), cutoffs
            )
            by_cell = cutoffs[self._strata.of_cell]
            self._hold(self._draw(by_cell), by_cell)

    def run(self, skip: Array, counts: Array) -> tuple[Array, Array]:
        """Positions in `drawn` of `counts` rows of each stratum after its first `skip`, and their strata."""
        stratum = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(stratum)) - (counts.cumsum() - counts)[stratum]
        return self._order[(self.held.cumsum() - self.held + skip)[stratum] + within], stratum

    def _hold(self, drawn: Drawn, by_cell: Array) -> None:
        strata = self._strata
        cutoffs = np.ones(len(strata.rows))
        np.minimum.at(cutoffs, strata.of_cell, by_cell)
        cell = self._cells.position(drawn.cell)
        stratum = strata.of_cell[cell]
        complete = np.flatnonzero(drawn.u < cutoffs[stratum])
        by_u = complete[np.argsort(drawn.u[complete])]
        self._order = by_u[np.argsort(stratum[by_u], kind="stable")]
        self.drawn, self._cutoffs = drawn, cutoffs
        self.held = np.bincount(stratum[complete], minlength=len(cutoffs))
        expected = strata.rows * cutoffs
        room = np.where(cutoffs < 1, 7 * np.sqrt(expected * (1 - cutoffs)) + 15, 0)
        if (cell < 0).any() or (np.abs(self.held - expected) > room).any():
            raise DataError(
                f"The draw found {self.held.sum():,} rows where the counts promised about "
                f"{expected.sum():,.0f}, or found them in other strata. Either `id` repeats, or the table "
                "changed between two passes. Check `id`, and read a Delta table or a saved copy rather than "
                "changing files or a random query."
            )
