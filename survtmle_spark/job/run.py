"""The whole job on any source of rows: count, design, draw, fit, evaluate, and sum over the table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, SettingsError
from survtmle_spark.job.counting import count_table
from survtmle_spark.job.designing import choose_design
from survtmle_spark.job.options import Options, options_for
from survtmle_spark.job.panels import planned
from survtmle_spark.job.planning import make_plan
from survtmle_spark.job.questions import questions_for, reading_for
from survtmle_spark.learners.features import unused_name
from survtmle_spark.nuisance.fitting import Fits, evaluate_nuisances, first_fit, fit_nuisances
from survtmle_spark.nuisance.folds import split_counts
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.progress import Progress, log
from survtmle_spark.sampling.design import CountedTable, Design
from survtmle_spark.sampling.drawing import evaluation_sample, main_sample
from survtmle_spark.sampling.given import given_sample
from survtmle_spark.sampling.known_h import Earlier
from survtmle_spark.settings.declaration import Settings
from survtmle_spark.table.coding import read_codings
from survtmle_spark.table.eligibility import eligible, likely_cells, with_weight
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Drawn, Source
from survtmle_spark.tmle.difference_estimator import TableSums, pass_would_help, rows_needed, sum_over_table
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.estimating import all_estimates, estimates_of, subgroups_of
from survtmle_spark.tmle.precision import enlarged
from survtmle_spark.tmle.question import Question, settle_questions
from survtmle_spark.tmle.run import Run
from survtmle_spark.tmle.surrogates import fit_surrogates

_MOST_TOP_UPS = 4


def run_estimate(source: Source, settings: Settings, earlier: Earlier | None = None) -> Run:
    progress = Progress()
    with planned(source, settings, progress) as (table, plan):
        return _run(table, plan, settings, earlier, progress)


def _run(source: Source, plan: Plan, settings: Settings, earlier: Earlier | None, progress: Progress) -> Run:
    options = options_for(settings)
    table, questions, arms = count_table(source, plan, settings, earlier, progress)
    steps = _Steps(source, options, table, questions, progress)
    design = choose_design(options, table, questions, earlier, progress)
    fitted = steps.fit(design)
    for top_ups in range(_MOST_TOP_UPS + 1):
        scored = steps.evaluate(design, fitted)
        if settings.pass_over_table != "never" and first_fit(scored).sample.size < table.rows:
            estimates, design = steps.with_pass(settings, design, fitted, scored)
            break
        estimates = steps.estimate(fitted, scored)
        larger = enlarged(options.draw, table, design, estimates) if top_ups < _MOST_TOP_UPS else None
        if larger is None:
            break
        fitted = steps.fit(larger) if larger.n > design.n else fitted
        design = larger
    found = questions, fitted, estimates, table.dropped, progress
    return Run(
        table.plan,
        table.codings,
        options.draw,
        options.fit,
        settings.level,
        *found,
        table,
        design,
        design.notes,
        arms,
    )


@dataclass(frozen=True)
class _Steps:
    source: Source
    options: Options
    table: CountedTable
    questions: Sequence[Question]
    progress: Progress

    def fit(self, design: Design) -> list[Fits]:
        sample = split_counts(
            self.options.fit, main_sample(self.table, self.options.draw, design.p, design.pilot)
        )
        # The second stage makes its own comparison fit.
        options = replace(self.options.fit, against_quarter=False) if design.scored else self.options.fit
        with self.progress.stage("fit", f"Fitting on {design.n:,} rows"):
            return fit_nuisances(
                options, self.table.plan, [each.regressions for each in self.questions], sample
            )

    def evaluate(self, design: Design, fitted: list[Fits]) -> list[Fits]:
        if not design.scored or design.scored_h is None:
            return fitted
        with self.progress.stage("score", f"Scoring about {design.scored:,} rows"):
            sample = evaluation_sample(
                self.table, self.options.draw, first_fit(fitted).sample, design.scored_h, design.scored
            )
            return evaluate_nuisances(self.options.fit, fitted, sample)

    def estimate(
        self, fitted: list[Fits], scored: list[Fits], sums: TableSums | None = None
    ) -> list[Estimate]:
        with self.progress.stage("estimate", "Estimating"):
            sums = sums and sums.beside(first_fit(scored).sample)
            return all_estimates(
                self.options.interval, self.table.plan.by, self.questions, fitted, scored, sums
            )

    def with_pass(
        self, settings: Settings, design: Design, fitted: list[Fits], scored: list[Fits]
    ) -> tuple[list[Estimate], Design]:
        """The estimates after a pass over the table, unless the job may choose and finds it needless."""
        if settings.pass_over_table != "always" and not self._first_estimand_gains(scored):
            if not pass_would_help(sampled := self.estimate(fitted, scored)):
                return sampled, design
            del sampled  # Their influence functions would double the memory that the next estimates take.
        try:
            return self._on_whole_table(design, fitted, scored), design
        except DataError as error:
            if settings.whole_table:
                raise
            # Nobody asked for the pass, and the sample's estimate stands without it.
            note = f"The pass over the whole table was left out. {error}"
            return self.estimate(fitted, scored), replace(design, notes=(*design.notes, note))

    def _first_estimand_gains(self, scored: list[Fits]) -> bool:
        """On a large table it nearly always does, which saves making every estimate twice."""
        (outcome, specs), everyone = self.questions[0].asked[0], subgroups_of(None, first_fit(scored).sample)
        with self.progress.stage("estimate", "Estimating"):
            first = replace(self.questions[0], asked=[(outcome, specs[:1])])
            found = estimates_of(self.options.interval, first, scored[0], everyone, with_means=False)
            return pass_would_help(found)

    def _on_whole_table(self, design: Design, fitted: list[Fits], scored: list[Fits]) -> list[Estimate]:
        table, size = self.table, first_fit(scored).sample.size
        with self.progress.stage("stand-in", "Fitting surrogates of the models"):
            terms = fit_surrogates(table.plan, self.questions, scored, self.options.interval.conditional)
        with self.progress.stage("sum", f"Summing over all {table.rows:,} rows", reads_table=True):
            sums = sum_over_table(self.source, table, terms)
        estimates = self.estimate(fitted, scored, sums)
        needed = min(rows_needed(estimates, size, table.rows), table.budget.most)
        if needed < 2 * size:
            return estimates
        # The surrogates miss too much. Their sums stand, and a larger evaluation sample corrects them better.
        return self.estimate(fitted, self.evaluate(replace(design, scored=needed), fitted), sums)


def run_on_sample(source: Source, weight: str | None, stratum: str | None, settings: Settings) -> Run:
    """The estimator alone, on every row of a sample that the user brings."""
    if settings.unit:
        raise SettingsError("A panel is sampled by its units. Give it to `estimate`, with a `survey_weight`.")
    progress, options, reading = Progress(), options_for(settings), reading_for(settings)
    plan = replace(make_plan(settings, source, keep_all=True), in_octaves=())
    counted = source.count(plan)
    # A question that cannot be asked is refused before any rows are read.
    questions_for(settings, read_codings(plan, likely_cells(plan, counted, reading), reading))
    drawn = with_weight(plan, counted, source.draw(plan, counted, np.ones(len(counted.id)), tally=True))
    _, codings, dropped = eligible(plan, counted, drawn, reading)
    sample, notes = given_sample(plan, drawn, weight, stratum, options.draw.paper)

    def rows() -> tuple[Drawn, Array]:
        return sample.drawn, sample.design.draw_weight

    questions = settle_questions(questions_for(settings, codings), plan, rows, rows, sample.size)
    with progress.stage("fit", f"Fitting on {sample.size:,} rows"):
        asked = [each.regressions for each in questions]
        fitted = fit_nuisances(options.fit, plan, asked, split_counts(options.fit, sample))
        estimates = all_estimates(options.interval, plan.by, questions, fitted, fitted)
    found = questions, fitted, estimates, dropped, progress
    return Run(plan, codings, options.draw, options.fit, settings.level, *found, notes=notes)


def run_draw(source: Source, settings: Settings) -> pd.DataFrame:
    progress, options = Progress(), options_for(settings)
    table, questions, _ = count_table(
        source, make_plan(settings, source, keep_all=True), settings, None, progress
    )
    design = choose_design(options, table, questions, None, progress)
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
