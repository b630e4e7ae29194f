"""From scored rows to estimates: every estimand and subgroup, its variance, and the models' error in it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Protocol

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, SettingsError
from survtmle_spark.estimand import Targeted
from survtmle_spark.nuisance.evaluation import Evaluation
from survtmle_spark.nuisance.fitting import NuisanceFit, arm_rows, too_few
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.covariance import Influence, Variance
from survtmle_spark.sampling.drawing import Sample
from survtmle_spark.settings import Settings
from survtmle_spark.table.labels import MISSING_LABEL
from survtmle_spark.tmle.bias_margin import Remainder
from survtmle_spark.tmle.inference import MOST_JOINT, critical_value, joint_level
from survtmle_spark.tmle.method import METHODS
from survtmle_spark.tmle.spec import EstimandSpec
from survtmle_spark.tmle.terms import Parameter, TermMeans, targeted_means


class TableSums(Protocol):
    def finish(self, estimate: Estimate, means: TermMeans) -> Estimate:
        """The finding for the whole table."""


@dataclass(frozen=True)
class Subgroup:
    name: str | None  # None for everyone
    rows: Array  # its positions in the sample


@dataclass(frozen=True)
class Estimate:
    """One row of the results."""

    fit: NuisanceFit
    spec: EstimandSpec
    parameter: Parameter
    subgroup: Subgroup
    targeted: Targeted  # on the scale of the standard error
    influence: Influence
    why_not_estimable: str | None = None  # why there is no estimate
    evaluation_estimate: float = math.nan  # from its rows alone, before any sums over the whole table
    variance: Variance = field(default_factory=lambda: Variance(math.nan, math.nan))
    remainders: Mapping[str, Remainder] = field(default_factory=dict)  # by rival
    level: float = math.nan  # of its own interval, which is above the run's if they are to hold together
    alone: Estimate | None = None  # from the fitted rows only, if more were scored

    @property
    def bias_margin(self) -> float:
        """For the models' error."""
        return max((each.bias_margin for each in self.remainders.values()), default=0.0)

    @property
    def std_error(self) -> float:
        return math.sqrt(self.variance.total + self.bias_margin**2)

    @property
    def critical_value(self) -> float:
        return critical_value(self.level, self.variance.freedom)

    @property
    def of_sample(self) -> Estimate:
        return self.alone or self


def subgroups_of(settings: Settings, sample: Sample) -> list[Subgroup]:
    everyone = Subgroup(None, np.arange(len(sample.frame)))
    if settings.by is None:
        return [everyone]
    codes, found = sample.frame[settings.by].factorize()
    names = [*map(str, found), MISSING_LABEL]
    positions = {names[code]: rows for code, rows in pd.Series(codes).groupby(codes).indices.items()}
    as_numbers = pd.to_numeric(pd.Series(list(positions)), errors="coerce").fillna(np.inf)
    return [
        everyone,
        *(Subgroup(name, positions[name]) for _, name in sorted(zip(as_numbers, positions, strict=True))),
    ]


def estimates_of(
    settings: Settings, fit: NuisanceFit, subgroups: Sequence[Subgroup], table: TableSums | None = None
) -> list[Estimate]:
    """For each parameter of each estimand, its subgroups in turn."""
    ours = _by_parameter(settings, fit, fit.main, subgroups, table)
    remainders = {
        name: list(map(_remainders, ours, _by_parameter(settings, fit, comparison, subgroups, None)))
        for name, comparison in fit.comparisons.items()
    }
    found = []
    for position, across in enumerate(ours):
        covariance = fit.sample.design.covariance([each.influence for each in across])
        for at, estimate in enumerate(across):
            if not estimate.why_not_estimable:
                drift = {name: each[position][at] for name, each in remainders.items()}
                estimate = replace(
                    estimate, variance=covariance.variance(at), remainders=drift, level=settings.level
                )
            found.append(estimate)
    return found


def covariance_of(estimates: Sequence[Estimate]) -> Array:
    """With the allowances, which are taken as independent."""
    covariance = estimates[0].fit.sample.design.covariance([each.influence for each in estimates]).total
    return covariance + np.diag([each.bias_margin**2 for each in estimates])


def held_together(settings: Settings, estimates: list[Estimate]) -> list[Estimate]:
    """With intervals that are wide enough to all hold at once."""
    varying = [each for each in estimates if each.std_error > 0]
    if not settings.simultaneous or len(varying) < 2:
        return estimates
    level = settings.level ** (1 / len(varying))
    if len(varying) <= MOST_JOINT:
        level = joint_level(covariance_of(varying), settings.level, settings.seed)
    return [replace(each, level=level) for each in estimates]


def _by_parameter(
    settings: Settings,
    fit: NuisanceFit,
    main: Evaluation,
    subgroups: Sequence[Subgroup],
    table: TableSums | None,
) -> list[tuple[Estimate, ...]]:
    """Findings that have no variance yet: for each parameter, one for each subgroup."""
    return list(zip(*(_in_subgroup(settings, fit, main, each, table) for each in subgroups), strict=True))


def _in_subgroup(
    settings: Settings, fit: NuisanceFit, main: Evaluation, subgroup: Subgroup, table: TableSums | None
) -> Iterator[Estimate]:
    at, rows = subgroup.rows, main.rows.take(subgroup.rows)
    means_of = cache(
        lambda family: targeted_means(family, rows)
    )  # estimands of one family share its targeting
    for spec in fit.question.specs:
        for parameter in spec.parameters(fit.question.exposure):
            why_not_estimable = _why_not_estimable(fit, spec, parameter, rows, at)
            if why_not_estimable:
                targeted = Targeted(math.nan, np.zeros(len(at)), converged=False)
            elif spec.on_fit:
                as_fit = main.as_fit(fit.sample.frame[[*fit.encoder.fills, *fit.encoder.levels]])
                targeted = spec.on_fit(as_fit if subgroup.name is None else as_fit.take(at))
            else:
                targeted = means_of(spec.family).of(parameter)
            if not why_not_estimable:
                _check(spec, targeted, len(at), ours=main is fit.main)
            influence = Influence(
                at, targeted.influence * math.sqrt(METHODS[settings.method].variance_factor(targeted))
            )
            estimate = Estimate(
                fit,
                spec,
                parameter,
                subgroup,
                targeted,
                influence,
                why_not_estimable,
                evaluation_estimate=targeted.estimate,
            )
            yield (
                table.finish(estimate, means_of(spec.family)) if table and not why_not_estimable else estimate
            )


def _remainders(ours: Sequence[Estimate], theirs: Sequence[Estimate]) -> list[Remainder]:
    """Both are on the same rows, so nearly all of the sampling noise cancels."""
    both = list(zip(ours, theirs, strict=True))
    gaps = [Influence(a.subgroup.rows, b.targeted.influence - a.targeted.influence) for a, b in both]
    noise = np.diag(ours[0].fit.sample.design.covariance(gaps).total)
    return [
        Remainder(b.evaluation_estimate - a.evaluation_estimate, each)
        for (a, b), each in zip(both, noise, strict=True)
    ]


def _why_not_estimable(
    fit: NuisanceFit, spec: EstimandSpec, parameter: Parameter, rows: Rows, at: Array
) -> str | None:
    exposure, design = fit.question.exposure, fit.sample.design
    counts = design.count[at] * (rows.observed > 0)
    if lack := too_few(exposure, [arm.has for arm in rows.arms], counts, parameter.arms):
        return lack
    for arm in parameter.arms:
        if lack := spec.why_not_estimable(rows, rows.arms[arm]):
            return f"no {arm_rows(exposure, arm)} {lack}"
    return "only one cluster" if design.cluster is not None and design.clusters_in(at) < 2 else None


def _check(spec: EstimandSpec, targeted: Targeted, size: int, *, ours: bool) -> None:
    if not isinstance(targeted, Targeted) or np.shape(targeted.influence) != (size,):
        raise SettingsError(
            f"`{spec.name}` must return a Targeted whose influence has one value for each row."
        )
    if ours and not (np.isfinite(targeted.estimate) and np.isfinite(targeted.influence).all()):
        raise DataError(
            f"`{spec.name}` is not finite on this sample. Look for extreme values in the columns."
        )
