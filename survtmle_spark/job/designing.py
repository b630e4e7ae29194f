"""Choosing the design: from the settings where they say, and otherwise from a pilot."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from survtmle_spark.job.options import Options
from survtmle_spark.nuisance.fitting import Uninformative, fit_nuisances
from survtmle_spark.nuisance.folds import split_counts
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.progress import Progress
from survtmle_spark.sampling.design import CountedTable, Design
from survtmle_spark.sampling.drawing import pilot_sample
from survtmle_spark.sampling.known_h import Earlier, evaluation_h, known_h
from survtmle_spark.sampling.pilot import PILOT_N, pilot_sizes
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.estimating import estimates_of, subgroups_of
from survtmle_spark.tmle.precision import from_pilot, rows_to_fit
from survtmle_spark.tmle.question import Question


def choose_design(
    options: Options,
    table: CountedTable,
    questions: Sequence[Question],
    earlier: Earlier | None,
    progress: Progress,
) -> Design:
    draw, strata = options.draw, table.strata
    ones, none = np.ones(len(strata.rows)), np.zeros_like(strata.rows)
    if table.rows <= (PILOT_N if draw.half_width else draw.n):
        return Design("all", ones, ones, table.rows, none)
    h = known_h(draw, strata, earlier)
    kind = "given" if not isinstance(draw.design, str) else "optimal" if h is None else draw.design
    design = Design(kind, ones if h is None else h, ones, draw.n, none, scored_h=evaluation_h(draw, strata))
    if draw.design == "reuse" and earlier and h is not None:
        design = replace(design, reused_from=earlier.run_id)
    elif draw.design == "reuse":
        design = replace(
            design, notes=("No earlier run had a design for these strata, so a pilot was drawn.",)
        )
    if h is None or draw.half_width:
        design = _after_pilot(options, table, questions, design, progress)
    if draw.half_width and table.budget.most:
        scored = min(design.n, table.budget.most)
        return replace(design, scored_h=design.h).sized(table, rows_to_fit(scored), scored)
    return design.sized(table, design.n, table.budget.scored_rows(design.n))


def _after_pilot(
    options: Options, table: CountedTable, questions: Sequence[Question], design: Design, progress: Progress
) -> Design:
    sizes = pilot_sizes(table.strata.rows, options.draw.pilot_n, top_up=not options.draw.paper)
    design = replace(design, pilot=sizes)
    with progress.stage("pilot", f"Fitting a pilot of {sizes.sum():,} rows"):
        estimates = _pilot_estimates(options, table, questions, sizes)
    if estimates:
        return from_pilot(options.draw, table, design, estimates)
    note = "The pilot had too few of the rare rows to say anything, so it did not shape the design."
    kind = "uniform" if design.kind == "optimal" else design.kind
    return replace(design, kind=kind, notes=(*design.notes, note))


def _pilot_estimates(
    options: Options, table: CountedTable, questions: Sequence[Question], sizes: Array
) -> list[Estimate]:
    fit = replace(options.fit, n=int(sizes.sum()), against_quarter=False, against_default=False)
    pilot = split_counts(fit, pilot_sample(table, options.draw, sizes))
    try:
        fitted = fit_nuisances(fit, table.plan, [each.regressions for each in questions], pilot)
    except Uninformative:
        return []
    everyone = subgroups_of(None, pilot)
    found = [
        each
        for question, fits in zip(questions, fitted, strict=True)
        for each in estimates_of(options.interval, question, fits, everyone)
    ]
    return [each for each in found if not each.why_not_estimable]
