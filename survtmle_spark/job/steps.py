"""The steps of a job after the count: design, draw and fit, evaluate, and sum over the table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from survtmle_spark.nuisance.fitting import Fits, Uninformative, evaluate_nuisances, first_fit, fit_nuisances
from survtmle_spark.nuisance.folds import split_counts
from survtmle_spark.nuisance.options import FitOptions
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.progress import Progress
from survtmle_spark.sampling.design import CountedTable, Design
from survtmle_spark.sampling.drawing import Sample, evaluation_sample, main_sample, pilot_sample
from survtmle_spark.sampling.known_h import Earlier, design_without_pilot
from survtmle_spark.sampling.pilot import pilot_sizes
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Source
from survtmle_spark.tmle.difference_estimator import TableSums, gains_from_pass, rows_needed, sum_over_table
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.estimating import all_estimates, estimates_of, subgroups_of
from survtmle_spark.tmle.precision import from_pilot, rows_to_fit
from survtmle_spark.tmle.question import Question
from survtmle_spark.tmle.run import Options
from survtmle_spark.tmle.surrogates import fit_surrogates


@dataclass(frozen=True)
class Steps:
    source: Source
    options: Options
    table: CountedTable
    questions: Sequence[Question]
    progress: Progress

    def design(self, earlier: Earlier | None) -> Design:
        """From the settings where they say, and otherwise from a pilot."""
        draw, table = self.options.draw, self.table
        design = design_without_pilot(draw, table, earlier)
        if design.kind == "all":
            return design
        if design.kind == "optimal" or draw.half_width:
            design = self._after_pilot(design)
        if draw.half_width and table.budget.most:
            scored = min(design.n, table.budget.most)
            return replace(design, scored_h=design.h).sized(table, rows_to_fit(scored), scored)
        return design.sized(table, design.n, table.budget.scored_rows(design.n))

    def fit(self, design: Design) -> list[Fits]:
        sample = main_sample(self.table, self.options.draw, design.p, design.pilot)
        # The second stage makes its own comparison fit.
        options = replace(self.options.fit, against_quarter=False) if design.scored else self.options.fit
        with self.progress.stage("fit", f"Fitting on {design.n:,} rows"):
            return fit_questions(options, self.table.plan, self.questions, sample)

    def evaluate(self, design: Design, fitted: list[Fits]) -> list[Fits]:
        if not design.scored or design.scored_h is None:
            return fitted
        with self.progress.stage("score", f"Scoring about {design.scored:,} rows"):
            sample = first_fit(fitted).sample
            larger = evaluation_sample(self.table, self.options.draw, sample, design.scored_h, design.scored)
            return evaluate_nuisances(self.options.fit, fitted, larger)

    def estimate(
        self, fitted: list[Fits], scored: list[Fits], sums: TableSums | None = None
    ) -> list[Estimate]:
        with self.progress.stage("estimate", "Estimating"):
            sums = sums and sums.beside(first_fit(scored).sample)
            return all_estimates(
                self.options.interval, self.table.plan.by, self.questions, fitted, scored, sums
            )

    def pass_would_help(self, scored: list[Fits]) -> bool:
        """Whether summing over every row would clearly shorten some interval."""
        with self.progress.stage("estimate", "Estimating"):
            subgroups = subgroups_of(self.table.plan.by, first_fit(scored).sample)
            # On a large table the first estimate nearly always settles it, so the others are never made.
            return any(
                gains_from_pass(each)
                for question, fits in zip(self.questions, scored, strict=True)
                for each in estimates_of(self.options.interval, question, fits, subgroups, with_means=False)
            )

    def estimate_on_table(self, design: Design, fitted: list[Fits], scored: list[Fits]) -> list[Estimate]:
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

    def _after_pilot(self, design: Design) -> Design:
        draw = self.options.draw
        design = replace(
            design, pilot=pilot_sizes(self.table.strata.rows, draw.pilot_n, top_up=not draw.paper)
        )
        with self.progress.stage("pilot", f"Fitting a pilot of {design.pilot.sum():,} rows"):
            estimates = self._pilot_estimates(design.pilot)
        if estimates:
            return from_pilot(draw, self.table, design, estimates)
        note = "The pilot had too few of the rare rows to say anything, so it did not shape the design."
        kind = "uniform" if design.kind == "optimal" else design.kind
        return replace(design, kind=kind, notes=(*design.notes, note))

    def _pilot_estimates(self, sizes: Array) -> list[Estimate]:
        options = replace(self.options.fit, n=int(sizes.sum()), against_quarter=False, against_default=False)
        pilot = pilot_sample(self.table, self.options.draw, sizes)
        try:
            fitted = fit_questions(options, self.table.plan, self.questions, pilot)
        except Uninformative:
            return []
        everyone = subgroups_of(None, first_fit(fitted).sample)
        return [
            each
            for question, fits in zip(self.questions, fitted, strict=True)
            for each in estimates_of(self.options.interval, question, fits, everyone)
            if not each.why_not_estimable
        ]


def fit_questions(
    options: FitOptions, plan: Plan, questions: Sequence[Question], sample: Sample
) -> list[Fits]:
    return fit_nuisances(
        options, plan, [each.regressions for each in questions], split_counts(options, sample)
    )
