"""Whether an interval rests on too few rows, events or clusters to be trusted."""

from collections.abc import Iterator

import numpy as np

from survtmle_spark.nuisance.exposures.levels import arm_name
from survtmle_spark.nuisance.fitting import arm_rows
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.warning import RunWarning, WarningKind

_FEW_ROWS = 25
_FEW_EVENTS = 10
_FEW_CLUSTERS = 30
_FEW_CLUSTERS_IN_ARM = 15
_ONE_ROW_SHARE = 0.25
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


def row_warnings(estimate: Estimate) -> Iterator[RunWarning]:
    fit, at = estimate.fit, estimate.subgroup.rows
    rows, design, exposure = fit.rows, fit.sample.design, fit.exposure
    seen = design.count[at] * (rows.observed[at] > 0)
    for arm in estimate.parameter.arms:
        inside = seen * rows.arms[arm].has[at]
        events = inside @ rows.outcome[at]
        if inside.sum() < _FEW_ROWS:
            yield FEW_ROWS(rows=inside.sum(), arm=arm_name(exposure.labels, arm))
        elif fit.response.binary and (rarer := min(events, inside.sum() - events)) < _FEW_EVENTS:
            yield FEW_EVENTS(rows=rarer, arm_rows=arm_rows(exposure, arm, "rows"))
    own = estimate.of_sample
    least = own.fit.main.bounds.observed
    if count := int((own.fit.rows.observed[own.subgroup.rows] >= 1 / least).sum()):
        yield OUTCOME_SELDOM_SEEN(bound=least, rows=count)
    each = np.square(design.weight[at] / design.count[at] * estimate.targeted.influence)
    if each.max() > _ONE_ROW_SHARE * (total := design.count[at] @ each):
        yield ONE_ROW(share=each.max() / total)


def cluster_warnings(estimate: Estimate) -> Iterator[RunWarning]:
    fit, at = estimate.fit, estimate.subgroup.rows
    design = fit.sample.design
    if design.cluster is None:
        return
    if (clusters := design.clusters_in(at)) < _FEW_CLUSTERS:
        yield FEW_CLUSTERS(clusters=clusters)
        return
    for arm in estimate.parameter.arms:
        inside = at[fit.rows.arms[arm].has[at]]
        share = np.bincount(design.cluster_index[inside], design.weight[inside]) / design.weight[inside].sum()
        if (clusters := int(np.count_nonzero(share))) < _FEW_CLUSTERS_IN_ARM:
            yield FEW_CLUSTERS_IN_ARM(
                clusters=clusters,
                arm_rows=arm_rows(fit.exposure, arm, "rows"),
            )
        elif share @ share > 1.5 / _FEW_CLUSTERS_IN_ARM or share.max() > max(0.2, 3 / clusters):
            yield ONE_CLUSTER(clusters=1 / (share @ share), share=share.max())
            return
