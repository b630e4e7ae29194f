"""Repeated cross-fitting, for a small table on which the luck of one split would move the estimate.

A row's predictions are averaged over the splits. In each, they come from models that never saw that row.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from survtmle_spark.nuisance.evaluation import Evaluation
from survtmle_spark.numeric.arrays import effective_size

_MOST_SPLITS = 10
_MOST_ROWS = 25_000  # in all splits together
_UNEVEN = 1 / 3  # an arm's effective size under its weights, as a share of its rows


def splits_for(first: Evaluation) -> int:
    """More than one only where a few rows have large weights, which swing with the propensity score."""
    rows, count = first.rows, first.problem.count
    uneven = any(
        effective_size(count[arm.has] / arm.g[arm.has], count[arm.has]) < _UNEVEN * count[arm.has].sum()
        for arm in rows.arms
    )
    return min(_MOST_SPLITS, _MOST_ROWS // len(count)) if uneven else 1


def averaged(splits: Sequence[Evaluation]) -> Evaluation:
    """It keeps the first split's models and folds."""
    predicted = {
        name: replace(each, values=np.mean([split.predicted[name].values for split in splits], axis=0))
        for name, each in splits[0].predicted.items()
    }
    return replace(splits[0], predicted=predicted)
