"""The passes over the table: a narrow count, then a generous draw that also tallies the excluded rows."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from survtmle_spark.errors import DataError
from survtmle_spark.job.options import options_for
from survtmle_spark.job.planning import FIRST_ROWS, MOST_KEYED
from survtmle_spark.job.questions import questions_for, reading_for
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.progress import Progress
from survtmle_spark.sampling.design import Budget, CountedTable, budget_within_memory
from survtmle_spark.sampling.drawing import first_rows
from survtmle_spark.sampling.known_h import Earlier, first_cutoffs
from survtmle_spark.sampling.reservoir import Reservoir
from survtmle_spark.sampling.strata import MOST_UNCUT_VALUES, Strata, is_rare, quantile_cuts, stratify
from survtmle_spark.settings import Settings
from survtmle_spark.table.arms import arm_sizes
from survtmle_spark.table.coding import MOST_LEVELS, Coding, Reading, read_codings, too_many_levels
from survtmle_spark.table.eligibility import eligible, likely_cells, with_weight
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Cells, Drawn, Source
from survtmle_spark.tmle.question import Question, settle_questions

_ROWS_FOR_BANDS = 20_000


def count_table(
    source: Source, plan: Plan, settings: Settings, earlier: Earlier | None, progress: Progress
) -> tuple[CountedTable, list[Question]]:
    """If the plan keeps all columns, the rows are wanted for themselves, so there is no evaluation sample."""
    options, reading = options_for(settings).draw, reading_for(settings)
    _check_first_rows(source, plan)
    plan, counted = _with_rare_keyed(source, *_count(source, plan, earlier, progress), reading, progress)

    def strata_of(cells: Cells, codings: Mapping[str, Coding]) -> Strata:
        return stratify(plan, cells, codings, options.n, options.seeks_out, earlier.cuts if earlier else {})

    def draw(cells: Cells, cutoffs: Array, *, tally: bool = False) -> Drawn:
        by_counted = np.zeros(len(counted.id))
        by_counted[counted.position(cells.id)] = cutoffs
        with progress.stage("draw", "Drawing rows", reads_table=True):
            return with_weight(plan, counted, source.draw(plan, counted, by_counted, tally=tally))

    # The count read no covariates, so its strata are provisional: good enough to size the draw.
    likely = likely_cells(plan, counted, reading)
    codings = read_codings(plan, likely, reading)
    _check_subgroups(settings, likely)
    budget = _budget(settings, plan, questions_for(settings, plan, codings), source)
    strata, used = strata_of(likely, codings), max(options.n, budget.scored_rows(options.n))
    budget.check(min(used, int(strata.rows.sum())))
    cutoffs = first_cutoffs(options, strata, earlier, budget)[strata.of_cell]
    drawn = draw(likely, cutoffs, tally=True)

    cells, codings, dropped = eligible(plan, counted, drawn, reading)
    strata = strata_of(cells, codings)
    reservoir = Reservoir(
        cells, strata, lambda wider: draw(cells, wider), drawn, cutoffs[likely.position(cells.id)]
    )
    table = CountedTable(plan, codings, strata, reservoir, dropped, budget)
    rests_on = min(table.rows, used) if settings.pass_over_table == "never" else table.rows
    first, held = (partial(first_rows, reservoir, strata.rows, size) for size in (options.n, table.rows))
    questions = settle_questions(questions_for(settings, plan, codings), plan, first, held, rests_on)
    if isinstance(settings.propensity, float | dict) and not plan.keep_all:
        table = replace(table, arm_sizes=arm_sizes(source, plan, questions[0].coding, counted, cells, drawn))
    return table, questions


def _budget(settings: Settings, plan: Plan, questions: Sequence[Question], source: Source) -> Budget:
    usual = settings.method != "paper" and settings.default_learner and not settings.own_estimands
    if plan.keep_all or settings.score_n is not None or not (usual or settings.pass_over_table == "always"):
        return Budget(plan.width, settings.max_cells, 0 if plan.keep_all else settings.score_n)
    arrays = sum(each.arrays_per_row(bool(settings.by)) for each in questions)
    return budget_within_memory(plan.width, settings.max_cells, arrays, source.most_bytes())


def _check_first_rows(source: Source, plan: Plan) -> None:
    """Counting by a continuous column that was taken for codes would be slow, only to end in a refusal."""
    if plan.as_levels:
        distinct = source.head(replace(plan, numbers=plan.as_levels), FIRST_ROWS).nunique()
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
    if source.head(bare, FIRST_ROWS).nunique().max() <= MOST_UNCUT_VALUES:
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
    source: Source, plan: Plan, cells: Cells, reading: Reading, progress: Progress
) -> tuple[Plan, Cells]:
    if len(plan.keyed) == len(plan.measures):
        return plan, cells
    # There are too many exposures and outcomes to count by all of them, so count again by the rare ones.
    unkeyed = [
        each
        for each in read_codings(plan, likely_cells(plan, cells, reading), reading).values()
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
