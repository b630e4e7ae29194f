"""Why a subgroup's rows may give no estimate. A check says in words what they lack, or returns None."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from survtmle_spark.nuisance.exposures.base import Exposure
from survtmle_spark.nuisance.exposures.continuous import NO_VARIATION
from survtmle_spark.nuisance.fitting import arm_rows, too_few
from survtmle_spark.nuisance.responses import UNCORRECTED
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.covariance import SampleDesign


@dataclass(frozen=True)
class SubgroupRows:
    """What a check sees of one parameter in one subgroup."""

    exposure: Exposure
    design: SampleDesign
    at: Array  # the subgroup's positions in the sample
    arms: tuple[int, ...]  # that the parameter needs rows of
    rows: Rows  # with the parameter's first response
    rows_of: Callable[[str], Rows]  # with any response, by its name


Check = Callable[[SubgroupRows], str | None]


def why_not_estimable(checks: Sequence[Check], subgroup: SubgroupRows) -> str | None:
    """The first thing that is lacking, by these checks or by those that every parameter must pass."""
    reasons = (check(subgroup) for check in (_enough_rows, _enough_clusters, *checks))
    return next(filter(None, reasons), None)


def has_outcomes(*values: int) -> Check:
    """A ratio cannot be estimated if one of these outcomes never occurs in an arm."""

    def check(subgroup: SubgroupRows) -> str | None:
        rows = subgroup.rows
        for arm in subgroup.arms:
            seen = rows.more.get(UNCORRECTED, rows.outcome)[rows.arms[arm].has & (rows.observed > 0)]
            if absent := [value for value in values if value not in seen]:
                return f"no {arm_rows(subgroup.exposure, arm)} whose outcome is {absent[0]}"
        return None

    return check


def exposure_varies(subgroup: SubgroupRows) -> str | None:
    """No effect of a continuous exposure can be estimated if the covariates decide it."""
    rows, a = subgroup.rows, subgroup.rows.exposure
    if len(rows.arms) == 1 and (np.ptp(a) == 0 or np.std(a - rows.more["mu"]) <= NO_VARIATION * np.std(a)):
        return "no row whose exposure differs from that of others with the same covariates"
    return None


def _enough_rows(subgroup: SubgroupRows) -> str | None:
    rows = subgroup.rows
    counts = subgroup.design.count[subgroup.at] * (rows.observed > 0)
    return too_few(subgroup.exposure, [arm.has for arm in rows.arms], counts, subgroup.arms)


def _enough_clusters(subgroup: SubgroupRows) -> str | None:
    design, at = subgroup.design, subgroup.at
    if design.cluster is None:
        return None
    if design.clusters_in(at) < 2:
        return "only one cluster"
    # An arm's residuals add up to 0, so with one cluster in each nothing is left to measure the variance by.
    in_arms = (design.clusters_in(at[subgroup.rows.arms[arm].has]) for arm in subgroup.arms)
    return "only one cluster in each arm" if max(in_arms, default=2) < 2 else None
