"""Aggregates that show how each column was read, and whether a fit can be trusted. They hold no rows."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array, effective_size, logit
from survtmle_spark.numeric.ops import expit
from survtmle_spark.results.details import BalanceDetails, ColumnDetails, InfluenceDetails, OverlapDetails
from survtmle_spark.sampling.drawing import Sample
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.panel import Panel
from survtmle_spark.table.plan import UNITS_PER_DAY
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.run import Run

_BINS = 30
LEAST_NAMED_ROWS = 20  # a rarer category's name could point to a person, and its balance is noise
_TOP_SHARES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
_MOST_NAMED = 6


def overlap(rows: Rows, arm: int) -> OverlapDetails:
    """Histograms of an arm's propensity score on its own rows and on the others, binned in logits."""
    logits, inside = logit(rows.arms[arm].g), rows.arms[arm].has
    edges = np.linspace(np.floor(logits.min()), np.floor(logits.max()) + 1, _BINS + 1)
    shares = {
        name: (np.histogram(logits[side], edges, weights=rows.weight[side])[0] / rows.weight[side].sum())
        .round(5)
        .tolist()
        for name, side in (("exposed", inside), ("unexposed", ~inside))
    }
    return {"edges": expit(edges).tolist(), "exposed": shares["exposed"], "unexposed": shares["unexposed"]}


def compared_arms(estimate: Estimate) -> tuple[int, ...]:
    """The arms that the estimate compares, or all of them if it does not say."""
    return tuple(estimate.parameter.arms) or tuple(range(len(estimate.fit.rows.arms)))


def tilt_of(estimate: Estimate, at: Array) -> Array:
    """How much each of these rows counts in the estimand's own population, such as the exposed.

    An estimand that does not divide by an arm's propensity score weighs each row by it.
    """
    family, tilt = estimate.spec.family, np.ones(len(at))
    for arm in (arm for arm in compared_arms(estimate) if family and not family.divides_by(arm)):
        tilt *= estimate.fit.rows.arms[arm].g[at]
    return tilt


def balance(estimate: Estimate, arms: tuple[int, int]) -> list[BalanceDetails]:
    """Standardised mean differences between two arms, before and after the estimand's own weighting."""
    rows, x = estimate.fit.rows, estimate.fit.main.problem.x
    pair, tilt = [rows.arms[arm] for arm in arms], tilt_of(estimate, np.arange(x.size))
    plain = [rows.weight * arm.has for arm in pair]
    weights = np.array([*plain, *(each * tilt / arm.g for each, arm in zip(plain, pair, strict=True))])
    weights /= weights.sum(axis=1, keepdims=True)
    found: list[BalanceDetails] = []

    def add(name: str, means: Array, squares: Array, centre: float = 0.0) -> None:
        spread = np.sqrt(max((squares - means**2)[:2].mean(), 1e-6 * squares[:2].mean(), 1e-300))
        before, after = (means[0] - means[1]) / spread, (means[2] - means[3]) / spread
        spreads = np.sqrt(np.maximum(squares - means**2, 0))
        moments: Any = {"means": (centre + means[1::-1]).tolist(), "spreads": spreads[1::-1].tolist()}
        found.append({"covariate": name, "before": float(before), "after": float(after), **moments})

    for name in x.numeric:
        centred = x.columns[name] - x.columns[name].mean()
        add(name, weights @ centred, weights @ centred**2, x.columns[name].mean())
    for name in x.categorical:
        shares = np.array([np.bincount(x.columns[name], each) for each in weights])
        for level in np.flatnonzero(np.bincount(x.columns[name]) >= LEAST_NAMED_ROWS):
            add(f"{name}={x.levels[name][level] or '(missing)'}", shares[:, level], shares[:, level])
    return sorted(found, key=lambda each: -max(abs(each["before"]), abs(each["after"])))


def concentration(estimate: Estimate) -> InfluenceDetails:
    """How much of the variance the most influential rows carry."""
    design, at = estimate.design, estimate.subgroup.rows
    shares = design.variance_shares(at, estimate.targeted.influence)
    order = np.argsort(-shares)
    count = design.count[at][order]
    rows = sorted({max(1, round(share * count.sum())) for share in _TOP_SHARES} | {1})
    carried = np.interp(rows, np.append(0, count.cumsum()), np.append(0, (count * shares[order]).cumsum()))
    return {
        "top_rows": rows,
        "share_of_variance": carried.tolist(),
        "effective_rows": effective_size(design.weight[at], design.count[at]),
    }


def columns_read(run: Run) -> list[ColumnDetails]:
    """Exposures and outcomes as the table has them, and the other columns as the evaluation sample does."""
    plan, first = run.plan, run.estimates[0]
    sample, codings = first.fit.sample, run.codings
    roles = {each.name: each.setting or each.role for each in plan.measures}
    if plan.panel:
        roles = {name: role for name, role in roles.items() if role != "auxiliary"}
        roles |= dict.fromkeys(plan.panel.outcomes, "outcome")
    roles |= dict.fromkeys(run.plan.covariates, "covariate")
    for role, name in (("by", run.plan.by), ("propensity", plan.propensity)):
        if name:
            roles.setdefault(name, role)
    found = []
    for name, role in roles.items():
        if plan.panel and role in ("exposure", "outcome"):
            read = _of_panel(name, plan.panel, codings)
        elif name in codings:
            read = _measure(codings[name], plan.kinds[name])
        elif name in plan.labels:
            read = _category(sample.frame[name].iloc[sample.design.drawn])
        else:
            read = _number(sample.frame[name].min(), sample.frame[name].max(), plan.kinds[name])
        gaps = {
            "missing": run.dropped.missing.get(name, 0) / (run.eligible(first) + run.dropped.rows),
            "kept_missing": kept_missing(sample, name) if run.dropped.missing.get(name) else 0.0,
        }
        found.append(cast(ColumnDetails, {"name": name, "role": role, **read, **gaps}))
    return found


def kept_missing(sample: Sample, name: str) -> float:
    """The share of the eligible rows that lack this column, as `missing: model` lets them."""
    weight = sample.design.weight
    return float(weight @ sample.frame[name].isna().to_numpy() / weight.sum())


def as_shown(value: float, kind: str) -> float | str:
    """A time as its day, and a number to six digits."""
    if kind in UNITS_PER_DAY:
        return str(np.datetime64(int(value // UNITS_PER_DAY[kind]), "D"))
    return value if value == round(value) else float(f"{value:.6g}")


def _of_panel(name: str, panel: Panel, codings: Mapping[str, Coding]) -> dict[str, Any]:
    """As the user's table has the column, and not the table of units."""
    if name == panel.exposure:
        return {"read_as": "category", "levels": 2, "names": list(panel.exposure_labels)}
    ends = [codings[each].range for each, (outcome, _) in panel.columns.items() if outcome == name]
    return _number(np.min(ends), np.max(ends), "float")


def _measure(coding: Coding, kind: str) -> dict[str, Any]:
    if coding.levels or coding.binary:
        labels = list(map(coding.spelt, coding.levels)) or [coding.reference_label, coding.other_label or "1"]
        return {"read_as": "category", "levels": len(labels), "names": labels[:_MOST_NAMED]}
    low, high = (end + coding.measure.reference for end in coding.whole_range)
    return _number(low, high, kind)


def _number(low: float, high: float, kind: str) -> dict[str, Any]:
    ends = None if np.isnan(low) else [as_shown(float(each), kind) for each in (low, high)]
    return {"read_as": "number", "range": ends}


def _category(labels: pd.Series) -> dict[str, Any]:
    counts = labels.value_counts()
    named = sorted((-count, str(label)) for label, count in counts[counts >= LEAST_NAMED_ROWS].items())
    return {
        "read_as": "category",
        "levels": int((counts > 0).sum()),
        "names": [label for _, label in named[:_MOST_NAMED]],
    }
