"""Tests across a run's estimates. Each result is keyed by the position of the estimate that it belongs to."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy.special import ndtri, stdtr

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.results.details import SubgroupTestDetails
from survtmle_spark.tmle.estimates import Estimate, covariance_of
from survtmle_spark.tmle.inference import all_equal

_NEGLIGIBLE = 0.04  # The excess in the statistic is then about a tenth of its standard deviation.


def subgroup_tests(estimates: Sequence[Estimate]) -> dict[int, SubgroupTestDetails]:
    """For each of everyone's estimates, whether its subgroups' are all equal."""
    found = {}
    for at, everyone in enumerate(estimates):
        if everyone.subgroup.name is None:
            same = (each for each in estimates if each.key == everyone.key and each is not everyone)
            if len(groups := [each for each in same if each.std_error > 0]) > 1:
                values = np.array([each.targeted.estimate for each in groups])
                covariance = covariance_of(groups)
                covariance += np.diag(_for_noisy_variances(groups, values))
                found[at] = cast(
                    SubgroupTestDetails, all_equal(values, covariance, everyone.variance.freedom)
                )
    return found


def _for_noisy_variances(groups: Sequence[Estimate], values: Array) -> Array:
    """What to add to each variance so that the subgroup's t statistic is as good as normal.

    A small subgroup adds a little too much to the test's statistic, and hundreds of them make it significant.
    """
    variance = np.array([each.std_error**2 for each in groups])
    freedom = np.array([_freedom(each) for each in groups])
    if np.sum(1 / freedom) < _NEGLIGIBLE * np.sqrt(len(groups)):
        return np.zeros(len(groups))
    # A variance is also too small by the two arms' means, which were fitted to the same rows.
    unbiased = variance * (1 + 2 / freedom)
    t = np.clip(np.abs(values - np.median(values)) / np.sqrt(unbiased), 0.01, 30)
    return unbiased * (t / ndtri(stdtr(freedom, -t))) ** 2 - variance


def _freedom(group: Estimate) -> float:
    """Satterthwaite's degrees of freedom of its variance, or its clusters' if those are fewer."""
    design, at = group.design, group.subgroup.rows
    count, shares = design.count[at], design.variance_shares(at, group.targeted.influence)
    scatter = count @ np.square(shares) - 1 / count.sum()
    return float(min(2 / max(scatter, 2 / count.sum()), group.variance.freedom))


def holm_p_values(estimates: Sequence[Estimate], *, by_estimand: bool) -> dict[int, float]:
    """Holm's adjustment over exposures, levels and outcomes. It needs no independence."""
    families: dict[str, list[int]] = {}
    for at, each in enumerate(estimates):
        parts = each.parameter.parts
        # An event study has a simultaneous band of its own.
        if each.subgroup.name is None and not math.isnan(each.p_value) and "since" not in parts:
            # The default estimands of a time to an event restate one another, so each is a family.
            families.setdefault(each.spec.name if by_estimand or "horizon" in parts else "", []).append(at)
    found: dict[int, float] = {}
    for family in (each for each in families.values() if len(each) > 1):
        from statsmodels.stats.multitest import multipletests

        found |= zip(
            family, multipletests([estimates[at].p_value for at in family], method="holm")[1], strict=True
        )
    return found
