"""Aggregates that show whether a fit can be trusted. They hold no rows of data."""

import numpy as np

from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array, effective_size, logit
from survtmle_spark.numeric.ops import expit
from survtmle_spark.results.details import BalanceDetails, InfluenceDetails, OverlapDetails

_BINS = 30
_MOST_BALANCES = 30
LEAST_NAMED_ROWS = 20  # a rarer category's name could point to a person, and its balance is noise
_TOP_SHARES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)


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


def balance(rows: Rows, arms: tuple[int, int], x: Features) -> list[BalanceDetails]:
    """Standardised mean differences between two arms, before and after weighting by inverse propensity."""
    pair = [rows.arms[arm] for arm in arms]
    plain = [rows.weight * arm.has for arm in pair]
    weights = np.array([*plain, *(each / arm.g for each, arm in zip(plain, pair, strict=True))])
    weights /= weights.sum(axis=1, keepdims=True)
    found: list[BalanceDetails] = []

    def add(name: str, means: Array, squares: Array) -> None:
        spread = np.sqrt(max((squares - means**2)[:2].mean(), 1e-6 * squares[:2].mean(), 1e-300))
        before, after = (means[0] - means[1]) / spread, (means[2] - means[3]) / spread
        found.append({"covariate": name, "before": float(before), "after": float(after)})

    for name in x.numeric:
        centred = x.columns[name] - x.columns[name].mean()
        add(name, weights @ centred, weights @ centred**2)
    for name in x.categorical:
        shares = np.array([np.bincount(x.columns[name], each) for each in weights])
        for level in np.flatnonzero(np.bincount(x.columns[name]) >= LEAST_NAMED_ROWS):
            add(f"{name}={x.levels[name][level] or '(missing)'}", shares[:, level], shares[:, level])
    return sorted(found, key=lambda each: -max(abs(each["before"]), abs(each["after"])))[:_MOST_BALANCES]


def concentration(influence: Array, weight: Array) -> InfluenceDetails:
    """How much of the variance the most influential rows carry."""
    squares = np.sort(np.square(weight * influence))[::-1]
    carried = squares.cumsum() / max(squares.sum(), 1e-300)
    counts = sorted({max(1, round(share * len(squares))) for share in _TOP_SHARES} | {1})
    return {
        "top_rows": counts,
        "share_of_variance": [float(carried[count - 1]) for count in counts],
        "effective_rows": effective_size(weight),
    }
