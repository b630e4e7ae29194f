"""How many rows the driver may fit and score."""

from collections.abc import Sequence
from dataclasses import dataclass

from survtmle_spark.errors import DataError
from survtmle_spark.job.questions import Question
from survtmle_spark.settings import Settings
from survtmle_spark.table.plan import Plan
from survtmle_spark.tmle.method import METHODS

SCORED_PER_FITTED = 50  # scoring that many then takes about as long as the fit
_SCORING_BYTES = 1_000_000_000
_FOR_AN_AMOUNT = 5  # more arrays for each estimate: a shift or a dose has its own predictions and terms
_BYTES_IN_TRANSIT = 16  # for a value of 8, with room for text and for rows that are drawn to spare


@dataclass(frozen=True)
class Budget:
    """For scoring."""

    asked: int | None  # the user's `score_n`
    most: int  # the rows that the job may choose by itself; 0 if it is not to score any

    def scored_rows(self, n: int) -> int:
        """0 for the sample alone."""
        rows = min(SCORED_PER_FITTED * n, self.most) if self.asked is None else self.asked
        return rows if rows > n else 0


def budget_for(
    settings: Settings, plan: Plan, questions: Sequence[Question], most_bytes: int | None
) -> Budget:
    usual = METHODS[settings.method].checks_models and settings.default_learner and not settings.own_estimands
    if settings.score_n is not None or not (usual or settings.whole_table):
        return Budget(settings.score_n, 0)
    # The arrays that a scored row has an entry in: copies of its columns, predictions, and influence curves.
    per_outcome = sum(
        12 * len(each.exposure.labels)
        + ((5 if settings.by else 3) + _FOR_AN_AMOUNT * (each.exposure.kind == "continuous"))
        * sum(len(r.parameters(each.exposure)) for r in each.specs)
        for each in questions
    )
    in_memory = _SCORING_BYTES // (8 * (4 * plan.width + len(settings.outcome) * per_outcome + 10))
    in_transit = (most_bytes or 2**62) // (_BYTES_IN_TRANSIT * plan.width)
    return Budget(None, min(in_memory, in_transit, settings.max_cells // plan.width))


def check_size(settings: Settings, plan: Plan, rows: int) -> None:
    if rows * plan.width > settings.max_cells:
        raise DataError(
            f"{rows:,} rows × {plan.width:,} columns are {rows * plan.width:,} values, about "
            f"{rows * plan.width * 8 / 1e6:,.0f} MB on the driver and several times that while fitting. "
            f"Ask for fewer rows or columns (`whole_table` gives precision without them), or raise "
            f"`max_cells` from {settings.max_cells:,}."
        )
