"""Each arm's risk over time, adjusted and not, for the report of a time to an event."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import cast

import numpy as np

from survtmle_spark.nuisance.censoring import CensoredResponse
from survtmle_spark.nuisance.kaplan_meier import RiskSets
from survtmle_spark.numeric.arrays import mean
from survtmle_spark.results.details import CurveDetails
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.inference import critical_value
from survtmle_spark.tmle.time_to_event import LEAST_FOLLOWED, TimeOutcome, followed, round_times

_LEAST_TIMES = 7


def risk_curves(estimates: Sequence[Estimate], level: float) -> dict[int, list[CurveDetails]]:
    """By the position of each exposure's first estimate. An exposure with no arms has none."""
    found = {}
    for _, group in groupby(enumerate(estimates), lambda each: id(each[1].question)):
        at, first = next(group)
        outcome = first.question.asked[0][0]
        if isinstance(outcome, TimeOutcome) and first.fit.exposure.kind in ("two", "levels"):
            found[at] = _curves(first, outcome, level)
    return found


def _curves(estimate: Estimate, outcome: TimeOutcome, level: float) -> list[CurveDetails]:
    fit, design = estimate.fit, estimate.design
    rows, everyone = fit.rows, np.arange(len(design.weight))
    response, count = cast(CensoredResponse, fit.response), design.draw_weight * design.count
    assert response.scores is not None
    own_arm = np.argmax([arm.has for arm in rows.arms], axis=0)
    by_arm = RiskSets.of(rows.more["time"], rows.more["code"] == 0, design.weight, own_arm)
    times = np.union1d(round_times(max(outcome.horizons), _LEAST_TIMES), outcome.horizons)
    # The horizons' outcome regressions serve at every time, through a regression on them in each arm.
    predictors = [
        np.array([np.ones(len(everyone)), *(each.rows.arms[arm].q for each in estimate.fits.values())])
        for arm in range(len(rows.arms))
    ]
    curves = [
        CurveDetails(arm=label, times=times.tolist(), risk=[], lower=[], upper=[], unadjusted=[], at_risk=[])
        for label in fit.exposure.labels
    ]
    for time in times:
        later = replace(outcome.response_at(time, "risk", fit.coding), scores=response.scores)
        y, seen = later.values_on(fit.sample), later.on(fit.sample.frame)
        plain = by_arm.free_of_censoring(seen, later.horizon, np.zeros(len(y)))[0]
        for index, (curve, arm, x) in enumerate(zip(curves, rows.arms, predictors, strict=True)):
            curve["at_risk"].append(round(count @ (arm.has & (rows.more["time"] >= later.horizon))))
            if followed(rows, index, later.horizon) < LEAST_FOLLOWED:
                for values in (curve["risk"], curve["lower"], curve["upper"], curve["unadjusted"]):
                    values.append(None)
                continue
            weighted = x * (rows.weight * arm.has / arm.g)
            q = np.linalg.lstsq(weighted @ x.T, weighted @ y, rcond=1e-10)[0] @ x
            term = q + arm.has / arm.g * (y - q)
            risk = rows.weight @ term
            variance = design.variance(everyone, term - risk)
            reach = critical_value(level, variance.freedom) * variance.std_error
            curve["risk"].append(float(np.clip(risk, 0, 1)))
            curve["lower"].append(max(risk - reach, 0.0))
            curve["upper"].append(min(risk + reach, 1.0))
            curve["unadjusted"].append(mean(plain, rows.weight * arm.has))
    return curves
