"""How many rows the driver may hold, to fit the models on and to evaluate them on."""

from dataclasses import dataclass

from survtmle_spark.errors import DataError

SCORED_PER_FITTED = 50  # Evaluating that many rows takes about as long as the fit.
_SCORING_BYTES = 1_000_000_000
_BYTES_IN_TRANSIT = 16  # for a value of 8, with room for text and for rows that are drawn to spare


@dataclass(frozen=True)
class Budget:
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
