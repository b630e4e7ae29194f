"""A panel has a row for each unit and period. An engine turns it into a table with a row for each unit.

There, the exposure's column names the unit's cohort, which is its first exposed period. Each outcome has a
column for each period, and every other column has the unit's value in the first period.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from survtmle_spark.errors import DataError
from survtmle_spark.numeric.ops import Ops, Values

NEVER = "never"  # the cohort of the units that are not exposed in any period
ROWS = -1  # In an engine's count of the units by `Pattern`, the key of the number of rows that it saw.


class Pattern(IntEnum):
    """What a unit's rows are like. Units of the first two kinds are kept."""

    REGULAR = 0
    SWITCHES_OFF = 1
    ALWAYS_EXPOSED = 2
    INCOMPLETE = 3
    INCOMPLETE_EXPOSED = 4  # and exposed on some row that it has
    REPEATED = 5


@dataclass(frozen=True)
class Panel:
    unit: tuple[str, ...]
    period: str
    exposure: str
    outcomes: tuple[str, ...]
    periods: tuple[str, ...]  # their labels, in order
    rows: tuple[int, ...]  # the complete ones in each period
    exposure_labels: tuple[str, str]  # the values that mean unexposed and exposed
    evenly_spaced: bool
    never_only: bool  # whether the controls leave out the units that are exposed later
    units: Counter[int] = field(default_factory=Counter)  # by `Pattern`, once an engine has counted them

    @property
    def cohorts(self) -> tuple[str, ...]:
        """The labels by the index of the first exposed period. With none, that is one past the last."""
        return *self.periods, NEVER

    @property
    def columns(self) -> dict[str, tuple[str, int]]:
        """The outcome and the period's index that each new column holds."""
        periods = list(enumerate(self.periods))
        return {f"{name} in {label}": (name, at) for name in self.outcomes for at, label in periods}

    @property
    def left_out(self) -> int:
        return sum(count for pattern, count in self.units.items() if pattern > Pattern.SWITCHES_OFF)

    @property
    def incomplete(self) -> int:
        return self.units[Pattern.INCOMPLETE] + self.units[Pattern.INCOMPLETE_EXPOSED]

    @property
    def about_gaps(self) -> str:
        fewest = min(self.rows)
        return (
            f"{self.incomplete:,} of the {self.units.total():,} units lack a row, an exposure or an "
            f"outcome in some period, and {self.units[Pattern.INCOMPLETE_EXPOSED]:,} of those were exposed. "
            f"The period {self.periods[self.rows.index(fewest)]} has the fewest rows, {fewest:,}."
        )

    def pattern(
        self,
        rows: Values,
        periods: Values,
        start: Values,
        last_unexposed: Values,
        ever_exposed: Values,
        ops: Ops,
    ) -> Values:
        """`rows` and `periods` count a unit's complete rows and their distinct periods."""
        found = ops.where(last_unexposed > start, Pattern.SWITCHES_OFF.value, Pattern.REGULAR.value)
        found = ops.where(start == 0, Pattern.ALWAYS_EXPOSED.value, found)
        gaps = ops.where(ever_exposed, Pattern.INCOMPLETE_EXPOSED.value, Pattern.INCOMPLETE.value)
        found = ops.where(periods < len(self.periods), gaps, found)
        return ops.where(rows > periods, Pattern.REPEATED.value, found)

    def repeated(self, example: Mapping[str, object]) -> DataError:
        shown = ", ".join(f"{name}={example[name]!r}" for name in self.unit)
        return DataError(
            f"Some units, such as {shown}, have several rows for one {self.period}. If those are different "
            "units, add the column that tells them apart to `unit`, and name the larger group as `cluster`. "
            "If not, aggregate the table to one row for each unit and period, or keep one with `where`."
        )
