"""What the user asks of the draw, the counted table that it draws from, and the design that is chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from survtmle_spark.errors import DataError
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.allocation import floors, inclusion_probabilities
from survtmle_spark.sampling.reservoir import Reservoir
from survtmle_spark.sampling.strata import Strata
from survtmle_spark.table.arms import ArmSizes
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.eligibility import Dropped
from survtmle_spark.table.plan import Plan

SCORED_PER_FITTED = 50  # Evaluating that many rows takes about as long as the fit.
_SCORING_BYTES = 1_000_000_000
_BYTES_IN_TRANSIT = 16  # for a value of 8, with room for text and for rows that are drawn to spare


@dataclass(frozen=True)
class Budget:
    """How many rows the driver may hold, to fit the models on and to evaluate them on."""

    width: int  # the columns of a drawn row
    max_cells: int
    asked: int | None = 0  # the user's `score_n`
    most: int = 0  # the largest evaluation sample that the job may choose by itself

    def scored_rows(self, n: int) -> int:
        """The size of the evaluation sample, or 0 if the estimate is to rest on the n fitted rows alone."""
        rows = min(SCORED_PER_FITTED * n, self.most) if self.asked is None else self.asked
        return rows if rows > n else 0

    def check(self, rows: int) -> None:
        if (values := rows * self.width) > self.max_cells:
            raise DataError(
                f"{rows:,} rows × {self.width:,} columns are {values:,} values, about "
                f"{values * 8 / 1e6:,.0f} MB on the driver and several times that while fitting. "
                f"Ask for fewer rows or columns (`whole_table` gives precision without them), or raise "
                f"`max_cells` from {self.max_cells:,}."
            )


def budget_within_memory(width: int, max_cells: int, arrays: int, most_bytes: int | None) -> Budget:
    """Beside copies of its columns, each evaluated row has an entry in this many arrays."""
    in_memory = _SCORING_BYTES // (8 * (4 * width + arrays + 10))
    in_transit = (most_bytes or 2**62) // (_BYTES_IN_TRANSIT * width)
    return Budget(width, max_cells, None, min(in_memory, in_transit, max_cells // width))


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

    @property
    def seeks_out(self) -> bool:
        """Whether rare arms, rare outcomes and heavy rows get strata of their own."""
        return not self.paper and self.design in ("optimal", "reuse")


@dataclass(frozen=True)
class CountedTable:
    plan: Plan
    codings: Mapping[str, Coding]
    strata: Strata
    reservoir: Reservoir
    dropped: Dropped
    budget: Budget
    arm_sizes: ArmSizes | None = None  # of an experiment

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
