"""Tests across a run's estimates. Each result is keyed by the position of the estimate that it belongs to."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from survtmle_spark.results.details import SubgroupTestDetails
from survtmle_spark.tmle.estimates import Estimate, covariance_of
from survtmle_spark.tmle.inference import all_equal


def subgroup_tests(estimates: Sequence[Estimate]) -> dict[int, SubgroupTestDetails]:
    """For each of everyone's estimates, whether its subgroups' are all equal."""
    found = {}
    for at, everyone in enumerate(estimates):
        if everyone.subgroup.name is None:
            same = (each for each in estimates if each.key == everyone.key and each is not everyone)
            if len(groups := [each for each in same if each.std_error > 0]) > 1:
                values = np.array([each.targeted.estimate for each in groups])
                found[at] = cast(
                    SubgroupTestDetails, all_equal(values, covariance_of(groups), everyone.variance.freedom)
                )
    return found


def holm_p_values(estimates: Sequence[Estimate], *, by_estimand: bool) -> dict[int, float]:
    """Holm's adjustment over exposures, levels and outcomes. It needs no independence."""
    families: dict[str, list[int]] = {}
    for at, each in enumerate(estimates):
        if each.subgroup.name is None and not math.isnan(each.p_value):
            families.setdefault(each.spec.name if by_estimand else "", []).append(at)
    found: dict[int, float] = {}
    for family in (each for each in families.values() if len(each) > 1):
        from statsmodels.stats.multitest import multipletests

        found |= zip(
            family, multipletests([estimates[at].p_value for at in family], method="holm")[1], strict=True
        )
    return found
