"""Whether an interval rests on too few rows, events or clusters to be trusted."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from survtmle_spark.diagnostics import cures
from survtmle_spark.diagnostics.significance import FALSE_ALARMS
from survtmle_spark.nuisance.exposures.levels import arm_name
from survtmle_spark.nuisance.fitting import arm_rows
from survtmle_spark.numeric.arrays import Array, effective_size, quantiles
from survtmle_spark.sampling.covariance import SampleDesign
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.warning import RunWarning, WarningKind

_FEW_ROWS = 25
LEAST_EVENTS = 10
_FEW_CLUSTERS = 30
_FEW_CLUSTERS_IN_ARM = 15
_ONE_ROW_SHARE = 0.25
_UNLIKELY, _MOST_SHOWN = 0.1, 3
_CLEARLY_WIDER = 1.25
FEW_ROWS = WarningKind(
    "few_rows",
    "An arm has fewer than 25 rows with an outcome.",
    "Only {rows:,.0f} sampled rows are {arm}: too few to trust the interval.",
    (cures.DRAW_MORE, cures.MERGE_GROUPS, cures.ASK_SLOPE),
)
FEW_EVENTS = WarningKind(
    "few_events",
    "In one arm, a 0/1 outcome takes its rarer value fewer than ten times.",
    "Only {rows:,.0f} sampled {arm_rows} have the rarer outcome: too few to trust the interval.",
    (cures.DRAW_MORE, cures.MERGE_GROUPS),
)
THIN_TAIL = WarningKind(
    "thin_tail",
    "In one arm, fewer than ten rows, or in effect ten clusters, lie at or beyond a quantile.",
    "The {arm_rows} beyond the quantile count as only about {size:.0f} {units}: too few to trust the "
    "interval.",
    ("Ask for a quantile nearer the middle.", cures.DRAW_MORE, cures.MERGE_GROUPS),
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
    "One row carries {share:.0%} of the variance, so the interval may not hold. It has {row}.",
    ("If that row is an error, leave it out with `where`.", cures.DRAW_MORE),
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
    "{share:.0%} of the {say}. The interval may be too narrow.",
    "See whether the answer holds without the largest, with `where`.",
)
CROSSED_CLUSTERS = WarningKind(
    "crossed_clusters",
    "There are several `cluster` columns, and clustering by one alone would clearly widen the interval.",
    "Clusters were taken as the combinations of the `cluster` columns, but rows that share only {name!r} "
    "are alike too. Allowing for that makes the interval about {times:.1f} times as wide.",
    "Set `multiway`, or name that column alone as `cluster`.",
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
        elif share := estimate.parameter.parts.get("quantile"):
            if (size := _units_in_tail(estimate, arm, share)) < LEAST_EVENTS:
                units = "rows" if design.cluster is None else "clusters"
                yield THIN_TAIL(size=size, units=units, arm_rows=arm_rows(exposure, arm, "rows"))
        elif fit.response.binary and (rarer := min(events, inside.sum() - events)) < LEAST_EVENTS:
            yield FEW_EVENTS(rows=rarer, arm_rows=arm_rows(exposure, arm, "rows"))
    own = estimate.of_sample
    least = own.fit.main.bounds.observed
    if count := int((own.fit.rows.observed[own.subgroup.rows] >= 1 / least).sum()):
        yield OUTCOME_SELDOM_SEEN(bound=least, rows=count)
    if (shares := design.variance_shares(at, estimate.targeted.influence)).max() > _ONE_ROW_SHARE:
        yield ONE_ROW(share=shares.max(), row=_described(estimate, at[shares.argmax()]))


def _units_in_tail(estimate: Estimate, arm: int, share: float) -> float:
    """The independent units at or beyond an arm's quantile, on its thinner side."""
    rows, design, at = estimate.fit.rows, estimate.design, estimate.subgroup.rows
    at = at[rows.arms[arm].has[at] & (rows.observed[at] > 0)]
    values, weight = rows.more["value"][at], rows.weight[at] / rows.arms[arm].g[at]
    limit = quantiles(values, weight, [share])[0]
    beyond = values >= limit if share > 0.5 else values <= limit
    by_cluster = (np.bincount(way.cluster_index[at[beyond]], weight[beyond]) for way in design.ways)
    return min(map(effective_size, by_cluster), default=design.count[at] @ beyond)


def _described(estimate: Estimate, row: int) -> str:
    """The values by which a row can be found, and what makes it count for so much."""
    fit, shown = estimate.fit, []
    for coding in (fit.coding, *fit.response.columns)[:_MOST_SHOWN]:
        value = fit.sample.frame[coding.measure.name].iloc[row]
        text = f"{value:.6g}" if isinstance(value, float) else coding.spelt(value)
        shown.append(f"{coding.measure.name} = {text}")
    arms = fit.rows.arms
    chance = next((arm.g[row] for arm in arms if arm.has[row]), 1.0) if len(arms) > 1 else 1.0
    rare = f", in an arm of which it had a chance of {chance:.2g}" * bool(chance < _UNLIKELY)
    return " and ".join(shown) + rare


def cluster_warnings(estimate: Estimate) -> Iterator[RunWarning]:
    design = estimate.design
    for way in design.ways:
        if found := list(_scarce_clusters(estimate, way)):
            yield from found
            break
    if design.margins and not design.multiway:
        yield from _crossed_clusters(estimate)


def _scarce_clusters(estimate: Estimate, design: SampleDesign) -> Iterator[RunWarning]:
    fit, at = estimate.fit, estimate.subgroup.rows

    def shares(rows: Array, say: Array | float = 1.0) -> Array:
        sums = np.bincount(design.cluster_index[rows], design.weight[rows] * say)
        return sums / max(sums.sum(), 1e-300)

    if (clusters := design.clusters_in(at)) < _FEW_CLUSTERS:
        yield FEW_CLUSTERS(clusters=clusters)
        return
    by_arm = {arm: shares(at[fit.rows.arms[arm].has[at]]) for arm in estimate.parameter.arms}
    if few := [arm for arm, share in by_arm.items() if np.count_nonzero(share) < _FEW_CLUSTERS_IN_ARM]:
        for arm in few:
            rows = arm_rows(fit.exposure, arm, "rows")
            yield FEW_CLUSTERS_IN_ARM(clusters=np.count_nonzero(by_arm[arm]), arm_rows=rows)
        return
    for share in by_arm.values():
        if share @ share > 1.5 / _FEW_CLUSTERS_IN_ARM or share.max() > max(0.2, 3 / np.count_nonzero(share)):
            yield ONE_CLUSTER(clusters=1 / (share @ share), share=share.max(), say="weight")
            return
    if "mu" in fit.rows.more:
        # Squares are uneven by nature: 30 clusters with normal exposures count as only 10.
        share = shares(at, np.square(fit.rows.exposure[at] - fit.rows.more["mu"][at]))
        if share @ share > 3 / _FEW_CLUSTERS_IN_ARM:
            say = f"variation in {fit.exposure.name!r} that the covariates leave"
            yield ONE_CLUSTER(clusters=1 / (share @ share), share=share.max(), say=say)


def _crossed_clusters(estimate: Estimate) -> Iterator[RunWarning]:
    at, influence, widest = estimate.subgroup.rows, estimate.targeted.influence, {}
    combined = estimate.design.variance(at, influence).total
    for (name,), design in estimate.design.coarser.items():
        alone = design.variance(at, influence)
        if alone.freedom and alone.total > combined * chdtri(alone.freedom, FALSE_ALARMS) / alone.freedom:
            widest[np.sqrt(1 + (alone.total - combined) / estimate.std_error**2)] = name
    if (times := max(widest, default=1.0)) > _CLEARLY_WIDER:
        yield CROSSED_CLUSTERS(name=widest[times], times=times)
