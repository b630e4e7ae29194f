"""The whole job on any source of rows: count, design, draw, fit, evaluate, and sum over the table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError
from survtmle_spark.job.counting import count_table
from survtmle_spark.job.options import options_for
from survtmle_spark.job.panels import planned
from survtmle_spark.job.planning import make_plan
from survtmle_spark.job.questions import questions_for, reading_for
from survtmle_spark.job.steps import Steps, fit_questions
from survtmle_spark.learners.features import unused_name
from survtmle_spark.nuisance.fitting import Fits, first_fit
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.progress import Progress, log
from survtmle_spark.sampling.design import Design
from survtmle_spark.sampling.drawing import main_sample
from survtmle_spark.sampling.given import given_sample
from survtmle_spark.sampling.known_h import Earlier
from survtmle_spark.settings.declaration import Settings
from survtmle_spark.table.coding import read_codings
from survtmle_spark.table.eligibility import eligible, likely_cells, with_weight
from survtmle_spark.table.source import Drawn, Source
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.estimating import all_estimates
from survtmle_spark.tmle.precision import enlarged
from survtmle_spark.tmle.question import settle_questions
from survtmle_spark.tmle.run import Run

_MOST_TOP_UPS = 4


def run_estimate(source: Source, settings: Settings, earlier: Earlier | None = None) -> Run:
    progress, options = Progress(), options_for(settings)
    with planned(source, settings, progress) as (rows, plan):
        table, questions = count_table(rows, plan, settings, earlier, progress)
        steps = Steps(rows, options, table, questions, progress)
        design = steps.design(earlier)
        fitted = steps.fit(design)
        scored = steps.evaluate(design, fitted)
        estimates, failure = _on_table(steps, settings, design, fitted, scored)
        if not estimates:
            design, fitted, estimates = _on_sample(steps, design, fitted, scored)
    return Run(
        plan=table.plan,
        codings=table.codings,
        options=options,
        questions=questions,
        fitted=fitted,
        estimates=estimates,
        dropped=table.dropped,
        progress=progress,
        table=table,
        design=design,
        notes=(*design.notes, failure) if failure else design.notes,
        pass_failed=bool(failure),
    )


def _on_table(
    steps: Steps, settings: Settings, design: Design, fitted: list[Fits], scored: list[Fits]
) -> tuple[list[Estimate], str | None]:
    """The estimates after a pass over the table, if one is made, and a note if one was tried in vain."""
    when, rows_left = settings.pass_over_table, first_fit(scored).sample.size < steps.table.rows
    if when == "never" or not rows_left or not (when == "always" or steps.pass_would_help(scored)):
        return [], None
    try:
        return steps.estimate_on_table(design, fitted, scored), None
    except DataError as error:
        if settings.whole_table:
            raise
        # Nobody asked for the pass, and the sample's estimate stands without it.
        return [], f"The pass over the whole table was left out. {error}"


def _on_sample(
    steps: Steps, design: Design, fitted: list[Fits], scored: list[Fits]
) -> tuple[Design, list[Fits], list[Estimate]]:
    """The estimates from the drawn rows. More are drawn while `half_width` is not reached."""
    estimates = steps.estimate(fitted, scored)
    for _ in range(_MOST_TOP_UPS):
        if not (larger := enlarged(steps.options.draw, steps.table, design, estimates)):
            break
        fitted, design = steps.fit(larger) if larger.n > design.n else fitted, larger
        estimates = steps.estimate(fitted, steps.evaluate(design, fitted))
    return design, fitted, estimates


def run_on_sample(source: Source, weight: str | None, stratum: str | None, settings: Settings) -> Run:
    """The estimator alone, on every row of a sample that the user brings."""
    progress, options, reading = Progress(), options_for(settings), reading_for(settings)
    plan = replace(make_plan(settings, source, keep_all=True), in_octaves=())
    counted = source.count(plan)
    # A question that cannot be asked is refused before any rows are read.
    questions_for(settings, plan, read_codings(plan, likely_cells(plan, counted, reading), reading))
    drawn = with_weight(plan, counted, source.draw(plan, counted, np.ones(len(counted.id)), tally=True))
    _, codings, dropped = eligible(plan, counted, drawn, reading)
    sample, notes = given_sample(plan, drawn, weight, stratum, options.draw.paper)

    def rows() -> tuple[Drawn, Array]:
        return sample.drawn, sample.design.draw_weight

    questions = settle_questions(questions_for(settings, plan, codings), plan, rows, rows, sample.size)
    with progress.stage("fit", f"Fitting on {sample.size:,} rows"):
        fitted = fit_questions(options.fit, plan, questions, sample)
        estimates = all_estimates(options.interval, plan.by, questions, fitted, fitted)
    return Run(plan, codings, options, questions, fitted, estimates, dropped, progress, notes=notes)


def run_draw(source: Source, settings: Settings) -> pd.DataFrame:
    progress, options = Progress(), options_for(settings)
    plan = make_plan(settings, source, keep_all=True)
    table, questions = count_table(source, plan, settings, None, progress)
    design = Steps(source, options, table, questions, progress).design(None)
    sample = main_sample(table, options.draw, design.p, design.pilot)
    assert sample.drawn.whole_rows is not None and sample.stratum is not None
    added = {
        "stratum": pd.Index(table.strata.labels(), dtype=object)[sample.stratum],
        "inclusion_probability": design.p[sample.stratum],
        "weight": sample.design.draw_weight,
    }
    rows = sample.drawn.whole_rows.copy()
    for name, values in added.items():
        free = unused_name(name, set(rows.columns))
        if free != name:
            log.warning("The table has its own column %r, so the sample's is named %r.", name, free)
        rows[free] = values
    return rows
