"""Whether a `propensity` that was given fits the exposure."""

from collections.abc import Iterator

import numpy as np

from survtmle_spark.diagnostics.significance import margin
from survtmle_spark.nuisance.exposures.levels import arm_name
from survtmle_spark.numeric.arrays import mean
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.warning import RunWarning, WarningKind

_LEAST_MISFIT = 0.05  # of the score or its complement, so that 0.33 will do for a third
_BANDS = 4

PROPENSITY_MISFIT = WarningKind(
    "propensity_misfit",
    "An arm's share is clearly more than a twentieth off the chance that `propensity` gives it.",
    "The given `propensity`{given} does not fit {name!r}: where it gives a chance of {chance:.1%}, "
    "{share:.1%} of the rows are {arm}.",
    "Check that it is the chance of being exposed, among the rows that `where` keeps. If the exposure "
    "was not assigned at random, leave it out, to have it fitted.",
)


def misfit(given: object, estimate: Estimate) -> Iterator[RunWarning]:
    """Each arm's share is compared with its propensity score: over all rows, then in bands of that score."""
    if given is None:
        return
    fit = estimate.of_sample.fit
    design, arms = fit.sample.design, fit.rows.arms
    for index in range(len(arms) == 2, len(arms)):
        has, g = arms[index].has, arms[index].unbounded_g
        band = np.searchsorted(np.quantile(g, np.arange(1, _BANDS) / _BANDS), g)
        for rows in (np.arange(len(g)), *(np.flatnonzero(band == each) for each in np.unique(band))):
            weight, surprise = design.weight[rows], has[rows] - g[rows]
            chance, gap = mean(g[rows], weight), mean(surprise, weight)
            if abs(gap) <= _LEAST_MISFIT * min(chance, 1 - chance):
                continue
            # Rows that all fell one way show too little spread, so it is at least what the chances imply.
            spread = np.sqrt(max(mean(g[rows] * (1 - g[rows]), weight) / mean(surprise**2, weight), 1))
            if abs(gap) > margin(design, rows, spread * surprise, (_BANDS + 1) * len(arms)):
                yield PROPENSITY_MISFIT(
                    given=f" (column {given!r})" * isinstance(given, str),
                    name=fit.exposure.name,
                    chance=chance,
                    share=chance + gap,
                    arm=arm_name(fit.exposure.labels, index),
                )
                return
