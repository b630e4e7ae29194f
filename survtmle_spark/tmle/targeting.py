"""The targeting step: a one-parameter logistic fluctuation of the outcome's regression."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from survtmle_spark.estimand import Fit
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array, logit, mean
from survtmle_spark.numeric.ops import Values

_WIDEST_STEP = 1e4  # on the logit scale, for a direction of typical size 1


Tilt = tuple[Values, Values]  # a clever covariate, as a direction to fluctuate along times a weight


def in_each_arm(tilts: Callable[[Rows], Sequence[Tilt]]) -> Callable[[Rows], tuple[Rows, bool]]:
    """Move each arm's q along its direction until Σ weight · direction · (Y − q) = 0 on its own rows."""

    def target(rows: Rows) -> tuple[Rows, bool]:
        by_arm, converged = [], True
        for arm, (direction, weight) in zip(rows.arms, tilts(rows), strict=True):
            step, done = fluctuation_step(rows, arm.q, direction, weight * arm.has)
            by_arm.append(moved(rows, arm.q, step * direction))
            converged &= done
        return rows.with_q(by_arm), converged

    return target


def moved(fit: Rows | Fit, q: Array, shift: Values) -> Array:
    low, high = fit.outcome_range
    return low + (high - low) * expit(_logits(fit, q) + shift)


def fluctuation_step(fit: Rows | Fit, q: Array, direction: Values, weight: Values) -> tuple[float, bool]:
    low, high = fit.outcome_range
    weight = fit.weight * fit.observed * weight
    rows = np.flatnonzero(weight * direction)
    if not len(rows):
        return 0.0, True
    weight, along = weight[rows], np.broadcast_to(direction, q.shape)[rows]
    size = mean(np.abs(along), weight)
    along, start, y = along / size, _logits(fit, q, rows), (fit.outcome[rows] - low) / (high - low)
    pull = weight * along / weight.sum()

    @cache  # the search starts from the two ends that were just tried
    def score(step: float) -> float:
        return float(pull @ (y - expit(start + step * along)))

    # The score falls as the step grows, so its root is bracketed by walking out from 0.
    at_zero = score(0.0)
    reach = np.sign(at_zero) * 0.25
    while at_zero and abs(reach) < _WIDEST_STEP:
        at_reach = score(reach)
        if at_reach * at_zero < 0:
            return brentq(score, 0.0, reach, xtol=1e-13) / size, True
        if abs(at_reach) < 1e-13:  # every outcome on this side is at one end of the range
            return reach / size, True
        reach *= 4
    return 0.0, at_zero == 0


def _logits(fit: Rows | Fit, q: Array, rows: Array | slice = slice(None)) -> Array:
    """The logits of q on [0, 1]. A prediction at an end could never be moved, so it is pulled inside."""
    low, high = fit.outcome_range
    scaled = (q - low) / (high - low)
    average = float(np.clip(fit.weight @ scaled, 1e-9, 1 - 1e-9))
    return logit(np.clip(scaled[rows], 1e-3 * average, 1 - 1e-3 * (1 - average)))
