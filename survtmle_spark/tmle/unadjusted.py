"""The plain comparison of the arms, as the same estimands under models that ignore the covariates."""

from dataclasses import replace

import numpy as np

from survtmle_spark.nuisance.fitting import Fits, NuisanceFit
from survtmle_spark.numeric.arrays import mean
from survtmle_spark.tmle.question import Question


def unadjusted_fits(question: Question, fits: Fits) -> Fits:
    """It is empty unless the exposure has arms to compare."""
    if question.exposure.kind not in ("two", "levels") or any(spec.on_fit for spec, _ in question.parameters):
        return {}
    return {name: _constant(fit) for name, fit in fits.items()}


def _constant(fit: NuisanceFit) -> NuisanceFit:
    rows, predicted = fit.rows, fit.main.predicted
    seen = rows.weight * (rows.observed > 0)
    shares = [rows.weight @ arm.has for arm in rows.arms]
    base = next(share for arm, share in enumerate(shares) if f"g{arm}" not in predicted)
    values = {"observed": seen.sum()}
    for at, arm in enumerate(rows.arms):
        values |= {f"q{at}": mean(rows.outcome, seen * arm.has), f"g{at}": shares[at] / (shares[at] + base)}
    constants = {
        name: replace(each, values=np.broadcast_to(values[name], len(seen)))
        for name, each in predicted.items()
    }
    bounds = replace(fit.main.bounds, arms=(0.0,) * len(shares))
    return replace(fit, main=replace(fit.main, predicted=constants, bounds=bounds), comparisons={})
