"""A table from one of the paper's processes that generates only the rows that are drawn from it."""

import numpy as np
import pandas as pd

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.simulation.processes.paper import SHARES, PaperProcess
from survtmle_spark.table.plan import Plan, Schema
from survtmle_spark.table.source import Cells, Drawn

_PROBE_ROWS = 2_000


class LazyTable:
    """As much of a `Source` as a job needs if it makes no pass over every row."""

    def __init__(self, process: PaperProcess, rows: int, rng: np.random.Generator) -> None:
        self._process, self._rng = process, rng
        self._rows = rng.multinomial(rows, SHARES)
        self._made_below = np.zeros(3)  # by stratum: rows whose uniform draw is below this exist
        self._u, self._cell = np.empty(0), np.empty(0, dtype=np.int64)
        self._frames: list[pd.DataFrame] = []

    def schema(self) -> Schema:
        return [("V", "text"), ("W1", "float"), ("W2", "float"), ("A", "float"), ("Y", "float")]

    def count(self, plan: Plan) -> Cells:
        # The extremes of 10⁷ rows lie well beyond those of a probe. They serve only as bounds.
        probe = self._process.table(self._rng, _PROBE_ROWS)
        reach = 1.5 * probe["Y"].abs().max()
        low, high = {"A": 1.0, "Y": -reach}, {"A": 2 * probe["A"].max(), "Y": reach}
        at_reference = {"A": 0.2, "Y": 0.0}
        return Cells.of(np.arange(3), self._rows, {"V": ["1", "2", "3"]}, {}, low, high, at_reference)

    def draw(self, plan: Plan, cells: Cells, cutoffs: Array, *, tally: bool) -> Drawn:
        start, end = self._made_below, np.maximum(self._made_below, cutoffs)
        unmade = self._rows - np.bincount(self._cell, minlength=3)
        new = np.repeat(
            np.arange(3), self._rng.binomial(unmade, (end - start) / np.maximum(1 - start, 1e-300))
        )
        self._u = np.concatenate([self._u, self._rng.uniform(start[new], end[new])])
        self._cell, self._made_below = np.concatenate([self._cell, new]), end
        self._frames.append(self._process.given(self._rng, new))
        return Drawn(self._u, self._cell, pd.concat(self._frames, ignore_index=True))

    def typed_as_categories(self) -> frozenset[str]:
        return frozenset()

    def most_bytes(self) -> int | None:
        return None
