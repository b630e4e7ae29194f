"""Whether the drawn rows stand for the table, and are enough for the precision that was asked."""

from collections.abc import Iterator

import numpy as np

from survtmle_spark.diagnostics import cures
from survtmle_spark.nuisance.fitting import NuisanceFit, first_fit
from survtmle_spark.table.eligibility import missing_tally
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.precision import spread_in, wanted_variance
from survtmle_spark.tmle.run import Run
from survtmle_spark.warning import RunWarning, WarningKind

_MANY_DROPPED = 0.1
_ROWS_PER_CATEGORY = 10
_UNSEEN_SHARE = 0.02
_FAR = 10  # times the range that the sample has
ROWS_DROPPED = WarningKind(
    "rows_dropped",
    "More than a tenth of the rows have a missing value that rules them out.",
    "{share:.0%} of the rows were dropped for missing values ({tally}). The estimate describes the others.",
    ("Check those columns.", cures.MODEL_GAPS),
)
STRATA_POOLED = WarningKind(
    "strata_pooled",
    "There are too many strata for each to expect 20 rows.",
    "{strata:,} small strata were pooled, because n is too small to give each of them 20 rows. The "
    "estimate stays valid.",
    "Coarser `strata` may be more precise.",
)
MANY_CATEGORIES = WarningKind(
    "many_categories",
    "A covariate has fewer than ten fitted rows for each of its categories.",
    "The covariate {name!r} has {levels:,} categories in {rows:,} sampled rows: too few rows each to "
    "adjust for it fully.",
    (cures.FIT_MORE, "Group the categories, or if they are numbers as text cast them, with `derive`."),
)
NOT_CROSS_FITTED = WarningKind(
    "not_cross_fitted",
    "A learner other than `glm` was used with `folds: 1`.",
    "Flexible models were fitted without cross-fitting, so the interval may be too narrow.",
    "Raise `folds`.",
)
UNSEEN_VALUES = WarningKind(
    "unseen_values",
    "More than 2% of the scored rows are unlike any that the models were fitted on.",
    "About {rows:,.0f} rows have a category or a value that the sample never saw, so the models fit "
    "them poorly.",
    (cures.FIT_MORE, "Group rare categories with `derive`."),
)
UNSEEN_EXTREMES = WarningKind(
    "unseen_extremes",
    "An exposure or outcome has values in the table far beyond any that were drawn.",
    "{name!r} reaches {end:.4g} in the table but only {nearest:.4g} in the sample. Such rows may "
    "dominate the true effect, and the interval knows nothing of them.",
    ("If they are errors or codes, leave them out with `where`.", cures.SUM_ALL),
)
WIDTH_OUT_OF_REACH = WarningKind(
    "width_out_of_reach",
    "Even every row of the table would not reach `half_width`.",
    "The half-width is {reached:.3g}, not the {asked:g} asked for. The whole table cannot reach that: "
    "all its rows would give about {best:.3g}.{clusters}",
    "Ask for less.",
)
WIDTH_MISSED = WarningKind(
    "width_missed",
    "`half_width` was not reached within the driver's memory, or the variance kept growing with the sample.",
    "The half-width is {reached:.3g}, not the {asked:g} asked for, after {rows:,} rows.",
    "Set `n` instead, with `whole_table` for the precision of every row.",
)
TABLE_DISAGREES = WarningKind(
    "table_disagrees",
    "The sums over the whole table are far from what the scored rows led one to expect.",
    "The whole table's estimate is {gap:.1f} standard errors from the scored rows'. The table has "
    "extreme rows that they missed.",
    "Look for those rows, or raise `score_n`.",
)


def sample_warnings(run: Run) -> Iterator[RunWarning]:
    dropped, sample, unseen = run.dropped, run.sample, run.unseen
    eligible = run.eligible(run.estimates[0])
    if (share := dropped.incomplete / (dropped.rows + eligible)) > _MANY_DROPPED:
        yield ROWS_DROPPED(share=share, tally=missing_tally(dropped.missing))
    # The user has nothing to mend in our own choice of strata, and subgroups are never pooled.
    asked_for_strata = set(run.plan.strata) - {run.plan.by, *run.plan.as_levels}
    if asked_for_strata and run.table and run.design and run.table.strata.pooled and run.design.kind != "all":
        yield STRATA_POOLED(strata=run.table.strata.pooled)
    size = round(sample.design.count.sum())
    for name, levels in first_fit(run.fitted).encoder.levels.items():
        if len(levels) > max(size / _ROWS_PER_CATEGORY, 10):
            yield MANY_CATEGORIES(name=name, levels=len(levels), rows=size)
    if run.options.fit.folds == 1 and not run.options.fit.choice.only_glm:
        yield NOT_CROSS_FITTED()
    # Even a fair sample leaves about two rows in n outside each number's range.
    by_chance = 4 * len(run.plan.numbers) / sample.size
    if unseen is not None and unseen.sum() > (_UNSEEN_SHARE + by_chance) * eligible:
        yield UNSEEN_VALUES(rows=unseen.sum())


def unseen_extremes(fit: NuisanceFit) -> Iterator[RunWarning]:
    """The counts know the table's extremes, so the job can tell when its rows have missed a long tail."""
    for coding in (fit.coding, *fit.response.columns):
        values = coding.on(fit.sample.frame)
        low, high, shift = np.nanmin(values), np.nanmax(values), coding.measure.reference
        for end, nearest in zip(coding.range, (low, high), strict=True):
            if not low <= end <= high and abs(end - nearest) > _FAR * (high - low) and not coding.binary:
                yield UNSEEN_EXTREMES(name=coding.measure.name, end=end + shift, nearest=nearest + shift)


def width_warnings(run: Run, estimate: Estimate) -> Iterator[RunWarning]:
    if estimate.std_error**2 <= wanted_variance(run.options.draw, estimate):
        return
    facts = {"reached": estimate.critical_value * estimate.std_error, "asked": run.options.draw.half_width}
    if run.table:
        rows = run.table.strata.rows
        best = spread_in(estimate, len(rows), borrow=False).expected_variance(rows, rows)
        if estimate.fit.sample.size == rows.sum():
            best = estimate.std_error**2
        if best > wanted_variance(run.options.draw, estimate):
            why = " The number of clusters sets that, so a larger n would not help."
            clusters = why if run.plan.cluster else ""
            yield WIDTH_OUT_OF_REACH(best=estimate.critical_value * np.sqrt(best), clusters=clusters, **facts)
            return
    yield WIDTH_MISSED(rows=estimate.fit.sample.size, **facts)


def table_disagrees(estimate: Estimate) -> Iterator[RunWarning]:
    design, at = estimate.design, estimate.subgroup.rows
    shares = design.weight[at] / design.weight[at].sum() * estimate.targeted.influence
    step = abs(estimate.targeted.estimate - estimate.evaluation_estimate)
    if (gap := step / max(float(np.linalg.norm(shares)), 1e-300)) > 4:
        yield TABLE_DISAGREES(gap=gap)
