"""Targeting by region, for when far more rows are scored than were fitted.

What a doubly robust estimate leaves is a product: of the outcome models' error and of the exposure models'.
The fitted rows cannot see most of it, but the scored rows can. They are grouped into regions on which the
models are nearly constant, and a step in each region removes what the two errors share there.
"""

from dataclasses import replace

import numpy as np

from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.evaluation import Evaluation
from survtmle_spark.numeric.arrays import Array, logit

_TREE_ROWS = 20_000
_MOST_REGIONS = 1_000
_ARM_UNITS_PER_REGION = 100  # the steps then add at most about 1% to the variance


def regions_of(scored: Evaluation, units: float) -> Array | None:
    """Each row's leaf in a tree that splits on the covariates as far as the models use them.

    `units` is the number of independent rows, or of clusters, in the smallest arm.
    """
    from sklearn.tree import DecisionTreeRegressor

    problem, arms = scored.problem, scored.rows.arms
    at = np.arange(0, problem.x.size, problem.x.size // _TREE_ROWS + 1)
    count = min(units / _ARM_UNITS_PER_REGION, len(at) / 4, _MOST_REGIONS)
    if count < 2 or len(arms) < 2 or not problem.x.informative:
        return None
    fitted = np.column_stack(
        [
            logit(each.values[at]) if each.link == "logit" else each.values[at]
            for each in scored.predicted.values()
            if not each.sees_exposure
        ]
    )
    spread = np.where(np.ptp(fitted, axis=0) > 0, fitted.std(axis=0), np.inf)
    tree = DecisionTreeRegressor(
        max_leaf_nodes=int(count), min_samples_leaf=3, random_state=problem.seed % 2**31
    )
    tree.fit(_tree_input(problem.x.take(at)), (fitted - fitted.mean(axis=0)) / spread)
    return tree.apply(_tree_input(problem.x), check_input=False)


def targeted_by_region(scored: Evaluation, region: Array, share: float = 1.0) -> Evaluation:
    """With each arm's regression moved by this share of its mean residual in each region."""
    rows, predicted = scored.rows, dict(scored.predicted)
    for index, arm in enumerate(rows.arms):
        weight = rows.weight * arm.has * rows.observed / arm.g
        count = np.bincount(region, (weight > 0) * scored.problem.count)
        residual = np.bincount(region, weight * (rows.outcome - arm.q))
        # Hardly shrunk, because the models err most in the tails, where a region has few rows.
        step = residual / np.where(count > 0, np.bincount(region, weight), np.inf) * count / (count + 1)
        moved = np.clip(arm.q + (share * step)[region], *rows.outcome_range)
        predicted[f"q{index}"] = replace(predicted[f"q{index}"], values=moved)
    return replace(scored, predicted=predicted)


def _tree_input(x: Features) -> Array:
    matrix = np.empty((x.size, len(x.informative)), dtype=np.float32)
    for position, name in enumerate(x.informative):
        matrix[:, position] = np.clip(x.columns[name], -3e38, 3e38)
    return matrix
