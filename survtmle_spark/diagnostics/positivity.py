"""Positivity, or overlap: whether every kind of row has some chance of each arm."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survtmle_spark.diagnostics import cures
from survtmle_spark.errors import listing
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.exposures.levels import arm_name
from survtmle_spark.numeric.arrays import Array, within
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.warning import RunWarning, WarningKind

_POOR_OVERLAP, _THIN_OVERLAP, _THIN_ROWS = 0.01, 0.002, 5
_EDGES = [0.01, *np.arange(1, 20) / 20, 0.99]  # of bands, as quantiles
POOR_OVERLAP = WarningKind(
    "poor_overlap",
    "For 1% of the table or more, one arm is all but impossible.",
    "Poor overlap: the chance of {arms} fell to its bound on {rows:,} of the sampled rows, {share:.2%} "
    "of the table. Few rows like them are in that arm, so for them the estimate rests on the outcome's "
    "model.{marks}",
    f"`where` can leave such rows out. {cures.ASK_ATO}",
)
THIN_OVERLAP = WarningKind(
    "thin_overlap",
    "The same for a smaller share, of at least 0.2% and five rows.",
    "Thin overlap in places: the chance of {arms} fell to its bound on {rows:,} of the sampled rows, "
    "{share:.2%} of the table. For them the estimate rests on the outcome's model.{marks}",
    POOR_OVERLAP.cure,
)


def bounded_rows(estimate: Estimate) -> dict[int, Array]:
    """For each arm whose propensity score the estimand divides by, the rows on which it was truncated."""
    main, family = estimate.fit.main, estimate.spec.family
    return {
        arm: main.rows.arms[arm].unbounded_g[estimate.subgroup.rows] <= main.bounds.arms[arm]
        for arm in estimate.parameter.arms
        if family is None or family.divides_by(arm)
    }


def positivity_warnings(estimate: Estimate) -> Iterator[RunWarning]:
    """It is judged on the fitted rows, whose number sets how far into the tails the models can be trusted."""
    by_arm = {arm: rows for arm, rows in bounded_rows(estimate).items() if rows.any()}
    if not by_arm:
        return
    design, at = estimate.design, estimate.subgroup.rows
    bounded = np.any(list(by_arm.values()), axis=0)
    rows, share = round(design.count[at] @ bounded), design.weight[at] @ bounded / design.weight[at].sum()
    arms = "being " + " or ".join(arm_name(estimate.fit.exposure.labels, arm) for arm in by_arm)
    if rows >= _THIN_ROWS and share >= _THIN_OVERLAP:
        names = _marking(estimate.fit.main.problem.x.take(at), bounded * 1.0)
        marks = f" They stand out most by {listing(names)}." if names else ""
        kind = POOR_OVERLAP if share >= _POOR_OVERLAP else THIN_OVERLAP
        yield kind(arms=arms, rows=rows, share=share, marks=marks)


def _marking(x: Features, bounded: Array) -> list[str]:
    """The few covariates whose categories, or bands, best tell the bounded rows from the others."""
    explained = {}
    for name in x.informative:
        values = x.columns[name]
        band = values if name in x.levels else np.digitize(values, np.quantile(values, _EDGES))
        left = np.square(within(bounded, band)).sum() / max(len(band) - len(pd.unique(band)), 1)
        explained[name] = bounded.var() - left
    best = sorted(explained, key=lambda name: -explained[name])[:3]
    return [name for name in best if explained[name] > explained[best[0]] / 2 > 0]
