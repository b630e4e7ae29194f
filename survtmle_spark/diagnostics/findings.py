"""The doubts about a sample, its models and each interval."""

from collections.abc import Iterator

import numpy as np

from survtmle_spark.diagnostics.amounts import support_warnings
from survtmle_spark.diagnostics.columns import column_warnings
from survtmle_spark.job.designing import spread_in, wanted_variance
from survtmle_spark.job.run import Run
from survtmle_spark.nuisance.exposures.levels import arm_name
from survtmle_spark.nuisance.fitting import DEFAULT_LEARNER, NuisanceFit, arm_rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.table.eligibility import missing_tally
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.warning import RunWarning, WarningKind

_MANY_DROPPED = 0.1
_FEW_ROWS = 25
_FEW_EVENTS = 10
_FEW_CLUSTERS = 30
_FEW_CLUSTERS_IN_ARM = 15
_ROWS_PER_CATEGORY = 10
_POOR_OVERLAP, _THIN_OVERLAP, _THIN_ROWS = 0.01, 0.002, 5
_ONE_ROW_SHARE = 0.25
_UNSEEN_SHARE = 0.02
_FAR = 10  # times the range that the sample has

POOR_OVERLAP = WarningKind(
    "poor_overlap",
    "For 1% of the table or more, one arm is all but impossible.",
    "Poor overlap: the chance of {arms} fell to its bound on {rows:,} of the sampled rows, {share:.2%} "
    "of the table. Few rows like them are in that arm, so for them the estimate rests on the outcome's "
    "model.",
    "Look for a covariate that decides the exposure; `where` can leave such rows out. With two arms, "
    "`estimand: ato` gives the effect where they overlap.",
)
THIN_OVERLAP = WarningKind(
    "thin_overlap",
    "The same for a smaller share, of at least 0.2% and five rows.",
    "Thin overlap in places: the chance of {arms} fell to its bound on {rows:,} of the sampled rows, "
    "{share:.2%} of the table. For them the estimate rests on the outcome's model.",
    "`where` can leave such rows out. With two arms, `estimand: ato` gives the effect where they overlap.",
)
ROWS_DROPPED = WarningKind(
    "rows_dropped",
    "More than a tenth of the rows have a missing value that rules them out.",
    "{share:.0%} of the rows were dropped for missing values ({tally}). The estimate describes the others.",
    "Check those columns. `missing: model` keeps rows that lack an outcome or a covariate.",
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
    "Raise `n` or group them. If it holds numbers as text, cast it with `derive`.",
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
    "Raise `n`, or group rare categories.",
)
NO_ESTIMATE = WarningKind(
    "no_estimate",
    "A subgroup or an arm lacks the rows that its estimand needs.",
    "There is no estimate: the sample has {reason} here.",
    "If the table has such rows, raise `n`. If not, merge the subgroups or choose another estimand.",
)
FEW_ROWS = WarningKind(
    "few_rows",
    "An arm has fewer than 25 rows with an outcome.",
    "Only {rows:,.0f} sampled rows are {arm}: too few to trust the interval.",
    "Raise `n` if the table has more. For an amount that is seldom at its reference, ask for "
    "`estimand: slope`.",
)
FEW_EVENTS = WarningKind(
    "few_events",
    "In one arm, a 0/1 outcome takes its rarer value fewer than ten times.",
    "Only {rows:,.0f} sampled {arm_rows} have the rarer outcome: too few to trust the interval.",
    "Raise `n` if the table has more.",
)
OUTCOME_SELDOM_SEEN = WarningKind(
    "outcome_seldom_seen",
    "Under `missing: model`, some kinds of row almost never have an outcome.",
    "The chance of an observed outcome hit its bound ({bound:.3g}) on {rows:,} sampled rows.",
    "`where` can leave such rows out.",
)
ONE_ROW = WarningKind(
    "one_row",
    "One row carries more than a quarter of the variance.",
    "One row carries {share:.0%} of the variance, so the interval may not hold.",
    "Look for an outlier, or raise `n`.",
)
FEW_CLUSTERS = WarningKind(
    "few_clusters",
    "There are fewer than 30 clusters.",
    "There are only {clusters:,} clusters, so the interval is rough and may be too narrow.",
    "More rows do not help, only more clusters. If a smaller unit is independent, name that as `cluster`.",
)
FEW_CLUSTERS_IN_ARM = WarningKind(
    "few_clusters_in_arm",
    "An arm's rows lie in fewer than 15 clusters.",
    "The {arm_rows} lie in only {clusters:,} of the clusters, so the interval may be far too narrow.",
    "More rows do not help, only more such clusters.",
)
ONE_CLUSTER = WarningKind(
    "one_cluster",
    "One cluster, or in effect a few, has most of the say in the estimate.",
    "The clusters are so unequal that they count as about {clusters:.0f}, and the largest has "
    "{share:.0%} of the weight. The interval may be too narrow.",
    "See whether the answer holds without the largest, with `where`.",
)
NOT_CONVERGED = WarningKind(
    "not_converged",
    "The targeting step found no solution.",
    "Targeting did not converge{cap}, so the estimate may be biased.",
    "Look for poor overlap or extreme values.",
)
NOT_TARGETED = WarningKind(
    "not_targeted",
    "An `Estimand` of your own returns an influence curve whose weighted mean is not 0.",
    "The influence curve's weighted mean is not near 0, so the estimate is not targeted and may be biased.",
    "Move the predictions until it is.",
)
WRONG_MODELS = WarningKind(
    "wrong_models",
    "Many rows were scored with another learner than `auto`, whose models give a clearly different estimate.",
    "The chosen models differ from the default learner's, and leave a bias of about {bias:.2g} that more "
    "rows do not remove. The interval was widened by that much and may still miss.",
    "Use `learner: auto`.",
)
MODEL_ERROR = WarningKind(
    "model_error",
    "The estimate still drifts as the models get more rows, so much that the allowance for it doubles "
    "the interval.",
    "Models fitted on {rows:,} rows are too rough for this precision: the estimate still drifts by "
    "{drift:.2g} as they get more, against a sampling error of {std_error:.2g}. The interval allows for "
    "that, and may still miss. {advice}",
    "Raise `n` where there are more rows, or `derive` covariates that show the confounding more directly.",
)
UNSEEN_EXTREMES = WarningKind(
    "unseen_extremes",
    "An exposure or outcome has values in the table far beyond any that were drawn.",
    "{name!r} reaches {end:.4g} in the table but only {nearest:.4g} in the sample. Such rows may "
    "dominate the true effect, and the interval knows nothing of them.",
    "If they are errors or codes, leave them out with `where`. If not, set `whole_table`.",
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


def warnings_of(run: Run) -> list[list[RunWarning]]:
    """For each of its findings."""
    of_run = list(_about_run(run))
    by_finding = zip(run.estimates, column_warnings(run), strict=True)
    return [[*of_columns, *of_run, *_about_finding(run, each)] for each, of_columns in by_finding]


def _about_run(run: Run) -> Iterator[RunWarning]:
    dropped, sample, settings, unseen = run.dropped, run.fitted[0].sample, run.settings, run.unseen
    eligible = run.eligible(run.estimates[0])
    if (share := dropped.incomplete / (dropped.rows + eligible)) > _MANY_DROPPED:
        yield ROWS_DROPPED(share=share, tally=missing_tally(dropped.missing))
    asked_for_strata = settings.strata or settings.by  # pooling our own choice is nothing to mend
    if asked_for_strata and run.table and run.design and run.table.strata.pooled and run.design.kind != "all":
        yield STRATA_POOLED(strata=run.table.strata.pooled)
    size = round(sample.design.count.sum())
    for name, levels in run.fitted[0].encoder.levels.items():
        if len(levels) > max(size / _ROWS_PER_CATEGORY, 10):
            yield MANY_CATEGORIES(name=name, levels=len(levels), rows=size)
    if settings.fold_count == 1 and not settings.only_glm:
        yield NOT_CROSS_FITTED()
    # Even a fair sample leaves about two rows in n outside each number's range.
    by_chance = 4 * len(run.plan.numbers) / sample.size
    if unseen is not None and unseen.sum() > (_UNSEEN_SHARE + by_chance) * eligible:
        yield UNSEEN_VALUES(rows=unseen.sum())


def _about_finding(run: Run, estimate: Estimate) -> Iterator[RunWarning]:
    if estimate.why_not_estimable:
        yield NO_ESTIMATE(reason=estimate.why_not_estimable)
        return
    yield from _overlap(run, estimate.of_sample)
    yield from support_warnings(estimate)
    yield from _scarcity(estimate)
    yield from _clusters(estimate)
    yield from _targeting(estimate)
    yield from _model_error(run, estimate)
    if estimate.std_error**2 > wanted_variance(run.settings, estimate):
        yield _width_missed(run, estimate)
    yield from _extremes(estimate.fit) if estimate.influence.left is None else _whole_table(estimate)


def bounded_rows(estimate: Estimate) -> dict[int, Array]:
    """For each arm whose chance the finding divides by, which of its subgroup's rows have it at its bound."""
    main, family = estimate.fit.main, estimate.spec.family
    return {
        arm: main.rows.arms[arm].unbounded_g[estimate.subgroup.rows] <= main.bounds.arms[arm]
        for arm in estimate.parameter.arms
        if family is None or family.divides_by(arm)
    }


def _overlap(run: Run, estimate: Estimate) -> Iterator[RunWarning]:
    """Judged on the fitted rows, whose number sets how far into the tails the models can be trusted."""
    by_arm = {arm: rows for arm, rows in bounded_rows(estimate).items() if rows.any()}
    if not by_arm:
        return
    design, at = estimate.fit.sample.design, estimate.subgroup.rows
    bounded = np.any(list(by_arm.values()), axis=0)
    rows, share = round(design.count[at] @ bounded), design.weight[at] @ bounded / design.weight[at].sum()
    arms = "being " + " or ".join(arm_name(estimate.fit.question.exposure.labels, arm) for arm in by_arm)
    if rows >= _THIN_ROWS and share >= _THIN_OVERLAP:
        yield (POOR_OVERLAP if share >= _POOR_OVERLAP else THIN_OVERLAP)(arms=arms, rows=rows, share=share)


def _scarcity(estimate: Estimate) -> Iterator[RunWarning]:
    fit, at = estimate.fit, estimate.subgroup.rows
    rows, design, exposure = fit.main.rows, fit.sample.design, fit.question.exposure
    seen = design.count[at] * (rows.observed[at] > 0)
    for arm in estimate.parameter.arms:
        inside = seen * rows.arms[arm].has[at]
        events = inside @ rows.outcome[at]
        if inside.sum() < _FEW_ROWS:
            yield FEW_ROWS(rows=inside.sum(), arm=arm_name(exposure.labels, arm))
        elif fit.outcome.binary and (rarer := min(events, inside.sum() - events)) < _FEW_EVENTS:
            yield FEW_EVENTS(rows=rarer, arm_rows=arm_rows(exposure, arm, "rows"))
    own = estimate.of_sample
    least = own.fit.main.bounds.observed
    if count := int((own.fit.main.rows.observed[own.subgroup.rows] >= 1 / least).sum()):
        yield OUTCOME_SELDOM_SEEN(bound=least, rows=count)
    each = np.square(design.weight[at] / design.count[at] * estimate.targeted.influence)
    if each.max() > _ONE_ROW_SHARE * (total := design.count[at] @ each):
        yield ONE_ROW(share=each.max() / total)


def _clusters(estimate: Estimate) -> Iterator[RunWarning]:
    fit, at = estimate.fit, estimate.subgroup.rows
    design = fit.sample.design
    if design.cluster is None:
        return
    if (clusters := design.clusters_in(at)) < _FEW_CLUSTERS:
        yield FEW_CLUSTERS(clusters=clusters)
        return
    for arm in estimate.parameter.arms:
        inside = at[fit.main.rows.arms[arm].has[at]]
        share = np.bincount(design.cluster_index[inside], design.weight[inside]) / design.weight[inside].sum()
        if (clusters := int(np.count_nonzero(share))) < _FEW_CLUSTERS_IN_ARM:
            yield FEW_CLUSTERS_IN_ARM(
                clusters=clusters,
                arm_rows=arm_rows(fit.question.exposure, arm, "rows"),
            )
        elif share @ share > 1.5 / _FEW_CLUSTERS_IN_ARM or share.max() > max(0.2, 3 / clusters):
            yield ONE_CLUSTER(clusters=1 / (share @ share), share=share.max())
            return


def _targeting(estimate: Estimate) -> Iterator[RunWarning]:
    targeted, weight = estimate.targeted, estimate.fit.sample.design.weight[estimate.subgroup.rows]
    if not targeted.converged:
        iterations = targeted.details.get("iterations", 1)
        yield NOT_CONVERGED(cap=f" in {iterations} iterations" if iterations != 1 else "")
    elif (
        abs(weight @ targeted.influence) > 0.5 * np.linalg.norm(weight * targeted.influence)
        and estimate.spec.on_fit
    ):
        yield NOT_TARGETED()


def _model_error(run: Run, estimate: Estimate) -> Iterator[RunWarning]:
    sampling, remainders = np.sqrt(estimate.variance.total), estimate.remainders
    if estimate.std_error <= 2 * sampling:
        return
    if DEFAULT_LEARNER in remainders and remainders[DEFAULT_LEARNER].bias_margin == estimate.bias_margin:
        yield WRONG_MODELS(bias=-remainders[DEFAULT_LEARNER].value)
        return
    n, rows = run.fitted[0].sample.size, run.table.strata.rows.sum() if run.table else 0
    # For the allowance to come to half the sampling error, if it falls as slowly as 1 / √n.
    enough = float(f"{n * (2 * estimate.bias_margin / max(sampling, 1e-300)) ** 2:.2g}")
    advice = f"About n = {enough:,.0f} would do" + (
        ", which is more rows than there are." if enough > rows > 0 else "."
    )
    yield MODEL_ERROR(rows=n, drift=estimate.bias_margin, std_error=sampling, advice=advice)


def _extremes(fit: NuisanceFit) -> Iterator[RunWarning]:
    """The counts know the table's extremes, so the job can tell when its rows have missed a long tail."""
    problem = fit.main.problem
    for coding, values in ((fit.question.coding, problem.exposure), (fit.outcome, problem.outcome)):
        low, high, shift = np.nanmin(values), np.nanmax(values), coding.measure.reference
        for end, nearest in zip(coding.range, (low, high), strict=True):
            if not low <= end <= high and abs(end - nearest) > _FAR * (high - low) and not coding.binary:
                yield UNSEEN_EXTREMES(name=coding.measure.name, end=end + shift, nearest=nearest + shift)


def _width_missed(run: Run, estimate: Estimate) -> RunWarning:
    facts = {"reached": estimate.critical_value * estimate.std_error, "asked": run.settings.half_width}
    if run.table:
        rows = run.table.strata.rows
        best = spread_in(estimate, len(rows), borrow=False).expected_variance(rows, rows)
        if estimate.fit.sample.size == rows.sum():
            best = estimate.std_error**2
        if best > wanted_variance(run.settings, estimate):
            clusters = " The number of clusters sets that, so a larger n would not help." * bool(
                run.settings.cluster
            )
            return WIDTH_OUT_OF_REACH(
                best=estimate.critical_value * np.sqrt(best), clusters=clusters, **facts
            )
    return WIDTH_MISSED(rows=estimate.fit.sample.size, **facts)


def _whole_table(estimate: Estimate) -> Iterator[RunWarning]:
    design, at = estimate.fit.sample.design, estimate.subgroup.rows
    shares = design.weight[at] / design.weight[at].sum() * estimate.targeted.influence
    gap = abs(estimate.targeted.estimate - estimate.evaluation_estimate) / max(
        float(np.linalg.norm(shares)), 1e-300
    )
    if gap > 4:
        yield TABLE_DISAGREES(gap=gap)
