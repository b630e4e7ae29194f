"""What the user asks of the draw, the counted table that it draws from, and the design that is chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.allocation import floors, inclusion_probabilities
from survtmle_spark.sampling.budget import Budget
from survtmle_spark.sampling.reservoir import Reservoir
from survtmle_spark.sampling.strata import Strata
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.eligibility import Dropped
from survtmle_spark.table.plan import Plan


@dataclass(frozen=True)
class DrawOptions:
    n: int  # rows to fit on
    seed: int
    design: str | Mapping[str, float]  # optimal, uniform, reuse, or each stratum's h
    sampler: str
    pilot_n: int | None
    score_n: int | None
    half_width: float | None
    max_cells: int
    # The paper weighs by 1 / p, takes h from the root mean square, and does not seek out rare rows.
    paper: bool


@dataclass(frozen=True)
class CountedTable:
    plan: Plan
    codings: Mapping[str, Coding]
    strata: Strata
    reservoir: Reservoir
    dropped: Dropped
    budget: Budget

    @property
    def rows(self) -> int:
        """The number of eligible rows, N."""
        return int(self.strata.rows.sum())


@dataclass(frozen=True)
class Design:
    """The arrays have one entry for each stratum."""

    kind: str  # optimal, uniform, given, reuse, or all
    h: Array  # the relative chance of being drawn
    p: Array  # the inclusion probability
    n: int
    pilot: Array  # the pilot's rows
    scored: int = 0  # the size of the evaluation sample; 0 if the estimate rests on the n rows alone
    scored_h: Array | None = None
    reused_from: str | None = None
    notes: tuple[str, ...] = ()

    def sized(self, table: CountedTable, n: int, scored: int) -> "Design":
        """The same h, with n rows to fit on and this many to evaluate on."""
        if table.plan.by:  # However small n is, every subgroup gets rows.
            n = max(n, int(floors(table.strata.rows).sum()))
        n, scored = min(n, table.rows), min(scored, table.rows)
        table.budget.check(n)
        p = inclusion_probabilities(self.h, table.strata.rows, n)
        return replace(self, n=n, p=p, scored=scored if scored > n else 0)
