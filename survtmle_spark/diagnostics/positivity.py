"""Positivity, or overlap: whether every kind of row has some chance of each arm, or of each amount."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from survtmle_spark.diagnostics import cures
from survtmle_spark.errors import listing
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.exposures.continuous import SPREAD, Continuous, SpreadModel
from survtmle_spark.nuisance.exposures.levels import arm_name
from survtmle_spark.numeric.arrays import Array, mean, within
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
    ("`where` can leave such rows out.", cures.ASK_ATO),
)
THIN_OVERLAP = WarningKind(
    "thin_overlap",
    "As for `poor_overlap`, but for a smaller share, of at least 0.2% and five rows.",
    "Thin overlap in places: the chance of {arms} fell to its bound on {rows:,} of the sampled rows, "
    "{share:.2%} of the table. For them the estimate rests on the outcome's model.{marks}",
    POOR_OVERLAP.cure,
)
_LITTLE_VARIATION = 0.05
_UNSUPPORTED = 0.05
_FEW_NEAR = 20
_ROWS_ON_A_GRID, _OFF_GRID = 10, 0.15  # rows to a value, and a share of the shift
_BINS = 40
_REACH = 3.5  # of a histogram, in standard deviations

LITTLE_VARIATION = WarningKind(
    "little_variation",
    "The covariates explain 95% or more of an amount's variance.",
    "The covariates all but decide {name!r}: they leave {share:.1%} of its variance. The estimate rests "
    "on that remainder, which may be no more than the models' error.",
    "Look for a covariate that sets the exposure, or follows from it.",
)
SHIFT_UNSUPPORTED = WarningKind(
    "shift_unsupported",
    "A `shift` takes 5% of the rows or more to amounts that rows like them do not have.",
    "A shift of {shift:+g} takes {share:.0%} of the rows to a value of {name!r} outside what the data "
    "support: rows like them hardly ever have it. For them the estimate is an extrapolation.",
    "Ask for a smaller shift, or one that leads to values which occur.",
)
DOSE_UNSUPPORTED = WarningKind(
    "dose_unsupported",
    "For 5% of the rows or more, a dose is an amount that rows like them do not have.",
    "For {share:.0%} of the rows, the dose {dose} of {name!r} is outside what the data support: rows "
    "like them hardly ever have it. For them the estimate is an extrapolation.",
    "Choose `doses` nearer the middle, or ask for `shift` or `slope`, which stay near each row's own amount.",
)
DOSE_SELDOM_SEEN = WarningKind(
    "dose_seldom_seen",
    "Fewer than 20 rows, or clusters, are near a dose.",
    "The data hardly support the dose {dose} of {name!r}: the number of {units} near it is {count:,}. "
    "Its interval may be too narrow.",
    ("Choose `doses` where there are more rows.", cures.DRAW_MORE),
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


@dataclass(frozen=True)
class _Fitted:
    """An estimate's fitted rows, whose number sets how far into the tails the models can be trusted."""

    estimate: Estimate
    exposure: Continuous
    a: Array
    mu: Array
    weight: Array

    @staticmethod
    def of(estimate: Estimate) -> _Fitted:
        estimate = estimate if estimate.of_sample.why_not_estimable else estimate.of_sample
        rows, at = estimate.fit.rows, estimate.subgroup.rows
        exposure = cast(Continuous, estimate.fit.exposure)
        return _Fitted(estimate, exposure, rows.exposure[at], rows.more["mu"][at], rows.weight[at])

    def variance(self, values: Array) -> float:
        return mean((values - mean(values, self.weight)) ** 2, self.weight)

    def unsupported(self, wanted: Array, *, against_own: bool) -> float:
        """The share of rows for which that value is far rarer than their own, or than it is in the table."""
        main, (low, high) = self.estimate.fit.main, self.exposure.range
        density = cast(SpreadModel, main.models.fits[SPREAD].models[0]).density
        spread = main.rows.more["spread"][self.estimate.subgroup.rows]
        if against_own:
            rarity = density.log(self.a, self.mu, spread) - density.log(wanted, self.mu, spread)
        else:
            rarity = density.log_weight(wanted, self.mu, spread)
        errors, margin = (wanted - self.mu) / spread, 1e-9 * (high - low)
        outside = (errors < density.range[0]) | (errors > density.range[1])
        outside |= (wanted < low - margin) | (wanted > high + margin)
        if self.exposure.values:  # nothing is known between a few values
            outside |= np.all([np.abs(wanted - value) > margin for value in self.exposure.values], axis=0)
        elif against_own and len(grid := np.unique(self.a)) < len(self.a) / _ROWS_ON_A_GRID:
            # Nor on a grid of many, such as prices that end in .99, unless it is fine beside the shift.
            nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, wanted)]
            outside |= np.abs(wanted - nearest) > _OFF_GRID * np.abs(wanted - self.a)
        return mean(outside | (rarity > -np.log(main.bounds.observed)), self.weight)

    def histograms(self, before: Array, after: Array) -> dict[str, Any]:
        middles = [mean(each, self.weight) for each in (before, after)]
        reach = _REACH * np.sqrt(self.variance(before))
        edges = np.linspace(min(middles) - reach, max(middles) + reach, _BINS + 1)
        shares = {
            name: (np.histogram(each, edges, weights=self.weight)[0] / self.weight.sum()).round(5)
            for name, each in (("before", before), ("after", after))
        }
        return {"edges": edges, **shares}


def support_of(estimate: Estimate) -> Any:
    """For `details`. It is empty unless the exposure is continuous."""
    if estimate.fit.exposure.kind != "continuous":
        return {}
    fitted, parts = _Fitted.of(estimate), estimate.parameter.parts
    surprise = fitted.a - fitted.mu
    found: dict[str, Any] = {"variance_left": min(fitted.variance(surprise) / fitted.variance(fitted.a), 1.0)}
    if "dose" in parts:
        dose = parts["dose"] - fitted.exposure.reference
        share = fitted.unsupported(np.full(len(surprise), dose), against_own=False)
        return found | {"unsupported": share, "near": _near(estimate, dose)}
    if "shift" in parts:
        found["unsupported"] = fitted.unsupported(fitted.a + parts["shift"], against_own=True)
        compared = surprise, surprise + parts["shift"]
    else:
        compared = fitted.a - mean(fitted.a, fitted.weight), surprise
    return found | (fitted.histograms(*compared) if estimate.subgroup.name is None else {})


def support_warnings(estimate: Estimate) -> Iterator[RunWarning]:
    if not (support := support_of(estimate)):
        return
    name, parts = estimate.fit.exposure.name, estimate.parameter.parts
    if support["variance_left"] <= _LITTLE_VARIATION:
        yield LITTLE_VARIATION(name=name, share=support["variance_left"])
    if (share := support.get("unsupported", 0.0)) >= _UNSUPPORTED:
        if "shift" in parts:
            yield SHIFT_UNSUPPORTED(name=name, shift=parts["shift"], share=share)
        else:
            yield DOSE_UNSUPPORTED(name=name, dose=parts["level"], share=share)
    elif support.get("near", _FEW_NEAR) < _FEW_NEAR:
        units = "rows" if estimate.design.cluster is None else "clusters"
        yield DOSE_SELDOM_SEEN(name=name, dose=parts["level"], units=units, count=support["near"])


def _near(estimate: Estimate, dose: float) -> int:
    """How many evaluated rows, or clusters, lie within half a piece of the spline from the dose."""
    rows, design, at = estimate.fit.rows, estimate.design, estimate.subgroup.rows
    knots = rows.more["curve"].spline.knots
    steps = np.arange(len(knots))
    low, high = np.interp(np.interp(dose, knots, steps) + np.array([-0.5, 0.5]), steps, knots)
    a = rows.exposure[at]
    near = at[(a >= low) & (a <= high) & (rows.observed[at] > 0)]
    return round(design.count[near].sum()) if design.cluster is None else design.clusters_in(near)
