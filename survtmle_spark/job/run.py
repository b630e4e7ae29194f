"""The whole job on any source of rows: count, design, draw, fit, score."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from survtmle_spark.job.counting import CountedTable, count_table
from survtmle_spark.job.designing import Design, choose_design, enlarged
from survtmle_spark.job.progress import Progress, log
from survtmle_spark.learners.features import unused_name
from survtmle_spark.nuisance.fitting import NuisanceFit, evaluate_nuisances, fit_nuisances
from survtmle_spark.nuisance.folds import split_counts
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.drawing import evaluation_sample, main_sample
from survtmle_spark.sampling.known_h import Earlier
from survtmle_spark.settings import Settings
from survtmle_spark.table.eligibility import Dropped
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Source
from survtmle_spark.tmle import difference_estimator as whole_table
from survtmle_spark.tmle.estimates import Estimate, TableSums, estimates_of, held_together, subgroups_of
from survtmle_spark.tmle.surrogates import fit_surrogates

_MOST_TOP_UPS = 4


@dataclass(frozen=True)
class Run:
    """Everything that a run found. A sample that the user brought has no table and no design."""

    settings: Settings
    plan: Plan
    fitted: Sequence[NuisanceFit]  # on the sample
    estimates: Sequence[Estimate]  # each with its pair on the scored rows
    dropped: Dropped
    progress: Progress
    table: CountedTable | None = None
    design: Design | None = None
    notes: tuple[str, ...] = ()

    @cached_property
    def unseen(self) -> Array | None:
        """What each scored row stands for, if it is like no fitted one. None for the sample alone."""
        first, fitted = self.estimates[0], self.fitted[0].sample
        if first.alone is None or self.table is None:
            return None
        scored, rows = first.fit.sample, self.table.strata.rows
        # The fitted rows are seen by definition, so the others speak for all that were not fitted.
        m, n = scored.by_stratum(len(rows)), fitted.by_stratum(len(rows))
        return first.fit.encoder.unseen(scored.frame) * ((rows - n) / np.maximum(m - n, 1))[scored.stratum]

    def eligible(self, estimate: Estimate) -> int:
        """The table's rows in the finding's subgroup."""
        stratum, design, rows = (
            estimate.fit.sample.stratum,
            estimate.fit.sample.design,
            estimate.subgroup.rows,
        )
        if stratum is None:
            return design.drawn_among(rows)
        rows = rows if design.unit is None else np.intersect1d(rows, design.drawn)
        if self.table is None:
            return round(design.draw_weight[rows].sum())
        counts = self.table.strata.rows
        each = counts / np.maximum(estimate.fit.sample.by_stratum(len(counts)), 1)
        return round(each[stratum[rows]].sum())


def run_estimate(source: Source, settings: Settings, earlier: Earlier | None = None) -> Run:
    progress = Progress()
    table = count_table(source, settings, earlier, progress)
    design = choose_design(settings, table, earlier, progress)
    fitted = _fit(settings, table, design, progress)
    for top_ups in range(_MOST_TOP_UPS + 1):
        scored = _score(settings, table, design, fitted, progress)
        if settings.whole_table and scored[0].sample.size < table.strata.rows.sum():
            estimates = _on_whole_table(source, settings, table, design, fitted, scored, progress)
            break
        with progress.stage("estimate", "Estimating"):
            estimates = all_estimates(settings, fitted, scored)
        larger = enlarged(settings, table, design, estimates) if top_ups < _MOST_TOP_UPS else None
        if larger is None:
            break
        fitted = _fit(settings, table, larger, progress) if larger.n > design.n else fitted
        design = larger
    return Run(settings, table.plan, fitted, estimates, table.dropped, progress, table, design, design.notes)


def all_estimates(
    settings: Settings,
    fitted: Sequence[NuisanceFit],
    scored: Sequence[NuisanceFit],
    sums: Sequence[TableSums] = (),
) -> list[Estimate]:
    subgroups, estimates = subgroups_of(settings, scored[0].sample), []
    for index, (own, fit) in enumerate(zip(fitted, scored, strict=True)):
        found = estimates_of(settings, fit, subgroups, sums[index] if sums else None)
        if fit is not own or sums:
            alone = estimates_of(settings, replace(own, comparisons={}), subgroups_of(settings, own.sample))
            by_key = {(each.parameter.label, each.subgroup.name): each for each in alone}
            found = [
                replace(each, alone=by_key.get((each.parameter.label, each.subgroup.name))) for each in found
            ]
        estimates += found
    return held_together(settings, estimates)


def _fit(settings: Settings, table: CountedTable, design: Design, progress: Progress) -> list[NuisanceFit]:
    sample = split_counts(settings, main_sample(table, settings, design.p, design.pilot))
    with progress.stage("fit", f"Fitting on {design.n:,} rows"):
        return fit_nuisances(settings, table.plan, table.questions, table.codings, sample)


def _score(
    settings: Settings, table: CountedTable, design: Design, fitted: list[NuisanceFit], progress: Progress
) -> list[NuisanceFit]:
    if not design.scored or design.scored_h is None:
        return fitted
    with progress.stage("score", f"Scoring about {design.scored:,} rows"):
        return evaluate_nuisances(
            settings,
            fitted,
            evaluation_sample(table, settings, fitted[0].sample, design.scored_h, design.scored),
        )


def _on_whole_table(
    source: Source,
    settings: Settings,
    table: CountedTable,
    design: Design,
    fitted: list[NuisanceFit],
    scored: list[NuisanceFit],
    progress: Progress,
) -> list[Estimate]:
    rows, size = int(table.strata.rows.sum()), scored[0].sample.size
    with progress.stage("stand-in", "Making stand-ins for the models"):
        terms = fit_surrogates(table.plan, scored)
    with progress.stage("sum", f"Summing over all {rows:,} rows", reads_table=True):
        sums = whole_table.sum_over_table(source, table, settings.by, terms)

    def corrected_on(scored: list[NuisanceFit]) -> list[Estimate]:
        with progress.stage("estimate", "Estimating"):
            return all_estimates(settings, fitted, scored, whole_table.beside_scored(terms, *sums, scored))

    estimates = corrected_on(scored)
    needed = min(whole_table.rows_needed(estimates, size, rows), table.budget.most)
    if needed < 2 * size:
        return estimates
    # The stand-ins miss too much. Their sums stand, and more scored rows correct them better.
    return corrected_on(_score(settings, table, replace(design, scored=needed), fitted, progress))


def run_draw(source: Source, settings: Settings) -> pd.DataFrame:
    progress = Progress()
    table = count_table(source, settings, None, progress, keep_all=True)
    design = choose_design(settings, table, None, progress)
    sample = main_sample(table, settings, design.p, design.pilot)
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
