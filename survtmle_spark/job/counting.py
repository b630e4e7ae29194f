"""The passes over the table: a narrow count, then a generous draw that also tallies the excluded rows."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.errors import DataError
from survtmle_spark.job.amounts import first_rows, settled
from survtmle_spark.job.budget import Budget, budget_for, check_size
from survtmle_spark.job.planning import MOST_KEYED, make_plan
from survtmle_spark.job.progress import Progress
from survtmle_spark.job.questions import Question, questions_for
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.allocation import inclusion_probabilities
from survtmle_spark.sampling.known_h import Earlier, evaluation_h, known_h
from survtmle_spark.sampling.pilot import pilot_sizes
from survtmle_spark.sampling.reservoir import Reservoir, cutoffs_for
from survtmle_spark.sampling.strata import MOST_UNCUT_VALUES, Layout, Strata, is_rare, quantile_cuts, stratify
from survtmle_spark.settings import DEFAULT_N, Settings
from survtmle_spark.table.coding import MOST_LEVELS, Coding, too_many_levels
from survtmle_spark.table.eligibility import Dropped, codings_of, eligible, likely_cells, with_weight
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Cells, Drawn, Source
from survtmle_spark.tmle.method import METHODS

_FIRST_ROWS = 1_000
_ROWS_FOR_BANDS = 20_000
_GENEROSITY = 3.0  # the largest h that the first draw provides for
_ROOM_FOR_MISSING = 1.25
_MOST_SPARE_VALUES = 25_000_000  # rows × columns; beyond this a second draw is cheaper than a generous one


_MOST_CROSSED_EXPOSURES = 3


@dataclass(frozen=True)
class CountedTable:
    plan: Plan
    codings: Mapping[str, Coding]
    questions: Sequence[Question]
    strata: Strata
    reservoir: Reservoir
    dropped: Dropped
    budget: Budget


def count_table(
    source: Source, settings: Settings, earlier: Earlier | None, progress: Progress, *, keep_all: bool = False
) -> CountedTable:
    """With `keep_all`, the rows are wanted for themselves, and none will be scored."""
    n, plan = settings.n or DEFAULT_N, make_plan(settings, source, keep_all=keep_all)
    _check_first_rows(source, plan)
    plan, counted = _with_rare_keyed(source, *_count(source, plan, earlier, progress), settings, progress)
    layout = Layout(
        n,
        settings.by,
        settings.exposure
        if not settings.strata and len(settings.exposure) <= _MOST_CROSSED_EXPOSURES
        else (),
        METHODS[settings.method].seeks_out and settings.design in ("optimal", "reuse"),
        earlier.cuts if earlier else {},
    )

    def draw(cells: Cells, cutoffs: Array, *, tally: bool = False) -> Drawn:
        by_counted = np.zeros(len(counted.id))
        by_counted[counted.position(cells.id)] = cutoffs
        with progress.stage("draw", "Drawing rows", reads_table=True):
            return with_weight(plan, counted, source.draw(plan, counted, by_counted, tally=tally))

    # The count read no covariates, so its strata are provisional: good enough to size the draw.
    likely = likely_cells(plan, counted, settings)
    codings = codings_of(plan, likely, settings)
    _check_subgroups(settings, likely)
    budget = budget_for(settings, plan, questions_for(settings, codings), source.most_bytes())
    budget = Budget(0, 0) if keep_all else budget
    strata = stratify(layout, plan, likely, codings)
    check_size(settings, plan, min(max(n, budget.scored_rows(n)), int(strata.rows.sum())))
    cutoffs = _first_cutoffs(settings, plan, strata, earlier, n, budget.scored_rows(n))[strata.of_cell]
    drawn = draw(likely, cutoffs, tally=True)

    cells, codings, dropped = eligible(plan, counted, drawn, settings)
    strata = stratify(layout, plan, cells, codings)
    reservoir = Reservoir(
        cells, strata, lambda wider: draw(cells, wider), drawn, cutoffs[likely.position(cells.id)]
    )
    rests_on = min(strata.rows.sum(), np.inf if settings.whole_table else max(n, budget.scored_rows(n)))
    questions = questions_for(settings, codings)
    if any(each.exposure.kind == "continuous" for each in questions):
        questions = settled(settings, plan, questions, *first_rows(reservoir, strata.rows, n), rests_on)
    return CountedTable(plan, codings, questions, strata, reservoir, dropped, budget)


def _check_first_rows(source: Source, plan: Plan) -> None:
    """Counting by an amount that was taken for codes would be slow, only to end in a refusal."""
    if plan.as_levels:
        distinct = source.head(replace(plan, numbers=plan.as_levels), _FIRST_ROWS).nunique()
        if distinct.max() > 2 * MOST_LEVELS:
            raise too_many_levels(distinct.idxmax(), f"{distinct.max():,} values in its first rows alone")


def _count(source: Source, plan: Plan, earlier: Earlier | None, progress: Progress) -> tuple[Plan, Cells]:
    """The counts, with the plan's numeric strata cut into bands where they have many values."""

    def count(plan: Plan) -> tuple[Plan, Cells]:
        with progress.stage("count", "Counting the strata", reads_table=True):
            return plan, source.count(plan)

    if earlier or not plan.to_band:
        cuts = earlier.cuts if earlier else {}
        return count(replace(plan, cuts={name: cuts[name] for name in plan.to_band if name in cuts}))
    bare = Plan(plan.kinds, plan.seed, plan.most_cells, numbers=plan.to_band, id=plan.id)
    # Most numeric strata are codes. The count can prove that, and then it is the only pass needed.
    if source.head(bare, _FIRST_ROWS).nunique().max() <= MOST_UNCUT_VALUES:
        with suppress(DataError):  # too many cells, which bands may yet cure
            cells = count(plan)[1]
            if cells.strata[list(plan.to_band)].nunique().max() <= MOST_UNCUT_VALUES:
                return plan, cells
    with progress.stage("bands", "Looking at the numeric strata", reads_table=True):
        whole = source.count(bare)
        share = np.minimum(_ROWS_FOR_BANDS / whole.rows, 1.0)
        cuts = quantile_cuts(source.draw(bare, whole, share, tally=False).frame) if len(share) else {}
    return count(replace(plan, cuts=cuts))


def _with_rare_keyed(
    source: Source, plan: Plan, cells: Cells, settings: Settings, progress: Progress
) -> tuple[Plan, Cells]:
    if len(plan.keyed) == len(plan.measures):
        return plan, cells
    # There are too many exposures and outcomes to count by all of them, so count again by the rare ones.
    unkeyed = [
        each
        for each in codings_of(plan, likely_cells(plan, cells, settings), settings).values()
        if each.measure.name not in plan.keyed
    ]
    rare = sorted(filter(is_rare, unkeyed), key=lambda each: -abs(each.share_at_reference - 0.5))
    if not rare:
        return plan, cells
    plan = replace(plan, keyed=plan.keyed + tuple(each.measure.name for each in rare[:MOST_KEYED]))
    with progress.stage("count", "Counting the rare exposures and outcomes", reads_table=True):
        return plan, source.count(plan)


def _check_subgroups(settings: Settings, cells: Cells) -> None:
    if settings.by and (found := cells.strata[settings.by].nunique(dropna=False)) > settings.max_subgroups:
        raise DataError(
            f"`by`: column {settings.by!r} has {found:,} values. Group them with `derive`, or raise "
            f"`max_subgroups` from {settings.max_subgroups:,}."
        )


def _first_cutoffs(
    settings: Settings, plan: Plan, strata: Strata, earlier: Earlier | None, n: int, scored: int
) -> Array:
    """Wide enough for the pilot, the sample and the scored rows, whatever h the pilot is likely to find."""
    rows, h = strata.rows, known_h(settings, strata, earlier)
    if h is not None and not settings.half_width:
        wanted = _ROOM_FOR_MISSING * rows * inclusion_probabilities(h, rows, n)
    else:
        # A small stratum may get a large share of the sample, so each is also given an equal part.
        share = np.maximum(strata.mass / strata.mass.sum(), 1 / len(rows))
        wanted = 1.05 * n * np.minimum(1, _GENEROSITY * share)
        if (
            np.minimum(wanted, rows).sum() * plan.width > min(_MOST_SPARE_VALUES, settings.max_cells)
            and n < rows.sum()
        ):
            wanted = np.zeros(len(rows))
        wanted = wanted + _ROOM_FOR_MISSING * pilot_sizes(rows, settings.pilot_n, top_up=True)
    if scored:
        wanted = np.maximum(
            wanted, rows * inclusion_probabilities(evaluation_h(settings, strata), rows, scored)
        )
    return cutoffs_for(wanted, rows)
