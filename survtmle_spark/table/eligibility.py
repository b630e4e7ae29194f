"""Which of the counted rows the estimate is for: those with no missing value, and a weight above 0."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.errors import DataError
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.table.coding import Coding, Reading, read_codings
from survtmle_spark.table.plan import BAD_WEIGHT, Plan
from survtmle_spark.table.source import Cells, Drawn


@dataclass(frozen=True)
class Dropped:
    """The rows that are not eligible."""

    missing: Mapping[str, int]  # values, by column
    incomplete: int
    zero_weight: int
    levels: Mapping[str, list[str]]  # by exposure, those of which no row is complete
    counted: Cells  # every row, before any was dropped

    @property
    def rows(self) -> int:
        return self.incomplete + self.zero_weight


def likely_cells(plan: Plan, counted: Cells, reading: Reading) -> Cells:
    """The counted cells, less those that a missing exposure or outcome, or a weight of 0, rules out."""
    if not len(counted.rows):
        cause = "`where` leaves no rows, or the table is empty" if reading.filtered else "The table is empty"
        raise DataError(f"{cause}, so there is nothing to estimate from.")
    _check_weights(plan, counted)
    required = [name for name in counted.keys.columns if name in plan.required]
    absent = counted.keys[required].isna()
    if absent.any(axis=1).all():
        tally = missing_tally({name: int(counted.rows @ absent[name].to_numpy()) for name in required})
        raise DataError(f"Every row has a missing exposure or outcome: {tally}. Check those columns.")
    likely = counted.with_rows(np.where(absent.any(axis=1) | _weightless(plan, counted), 0, counted.rows))
    if plan.weight and not len(likely.rows):
        raise DataError(f"`{plan.weight.role}`: column {plan.weight.name!r} is 0 on every row. Check it.")
    return likely


def eligible(
    plan: Plan, counted: Cells, drawn: Drawn, reading: Reading
) -> tuple[Cells, dict[str, Coding], Dropped]:
    """The eligible rows by cell, the columns' codings and what was dropped, from a draw that tallied."""
    tally = missing_tally(drawn.gaps.missing)
    if tally and reading.refuses_missing:
        raise DataError(f"Values are missing: {tally}. Mend them, or set `missing` to `drop` or `model`.")
    complete = counted.rows - np.array([drawn.gaps.excluded.get(each, 0) for each in counted.id.tolist()])
    weightless = _weightless(plan, counted)
    cells = counted.with_rows(np.where(weightless, 0, complete))
    if not len(cells.rows):
        cure = ". A unit's are those of the first period" if plan.panel else ", or set `missing: model`"
        raise DataError(f"Every row has a missing value: {tally}. Leave those columns out{cure}.")
    try:
        codings = read_codings(plan, cells, reading)
    except DataError as error:
        raise DataError(f"{error} Values are missing: {tally}." if tally else str(error)) from None
    codings |= {name: replace(codings[name], spellings=each) for name, each in drawn.spellings.items()}
    before = read_codings(plan, likely_cells(plan, counted, reading), reading) if tally else {}
    lost = {
        name: [level for level in each.levels if level not in _labels(codings[name])]
        for name, each in before.items()
    }
    incomplete = int((counted.rows - complete).sum())
    return cells, codings, Dropped(drawn.gaps.missing, incomplete, int(complete @ weightless), lost, counted)


def with_weight(plan: Plan, counted: Cells, drawn: Drawn) -> Drawn:
    """The drawn rows, less any of weight 0 that the engine brought along."""
    weightless = counted.id[_weightless(plan, counted)]
    return drawn.take(np.flatnonzero(~np.isin(drawn.cell, weightless))) if len(weightless) else drawn


def missing_tally(missing: Mapping[str, int]) -> str:
    found = sorted(((count, name) for name, count in missing.items() if count), reverse=True)
    more = f" and in {len(found) - 10:,} more columns" if len(found) > 10 else ""
    return ", ".join(f"{count:,} in {name!r}" for count, name in found[:10]) + more


def _labels(coding: Coding) -> set[str | None]:
    return {*coding.levels, coding.reference_label, coding.other_label}


def _weightless(plan: Plan, cells: Cells) -> Array:
    return (cells.keys[plan.weight.name] == 0).to_numpy() if plan.weight else np.zeros(len(cells.rows), bool)


def _check_weights(plan: Plan, cells: Cells) -> None:
    if plan.weight and (bad := (cells.keys[plan.weight.name] == BAD_WEIGHT).to_numpy()).any():
        name, role = plan.weight.name, plan.weight.role
        counts = role == "frequency"
        raise DataError(
            f"`{role}`: column {name!r} must hold {'whole' if counts else 'finite'} numbers of at least 0, "
            f"and {cells.rows @ bad:,} of its rows do not, such as {cells.low[name][bad].min():.10g}. Mend "
            "them, or leave them out with "
            f"`where`.{' Weights that are not counts are a `survey_weight`.' * counts}"
        )
