"""From nuisance fits to estimates: each parameter in each subgroup, with its variance and its bias margin."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import groupby

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, SettingsError
from survtmle_spark.estimand import Targeted
from survtmle_spark.nuisance.evaluation import Evaluation
from survtmle_spark.nuisance.fitting import Fits, NuisanceFit, arm_rows, first_fit, too_few
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.covariance import Influence, SampleDesign, Variance
from survtmle_spark.sampling.drawing import Sample
from survtmle_spark.table.labels import MISSING_LABEL
from survtmle_spark.tmle import paper
from survtmle_spark.tmle.bias_margin import Remainder
from survtmle_spark.tmle.inference import MOST_JOINT, critical_value, joint_level, p_value
from survtmle_spark.tmle.question import Question
from survtmle_spark.tmle.spec import EstimandSpec
from survtmle_spark.tmle.terms import Parameter, TermMeans


@dataclass(frozen=True)
class IntervalOptions:
    level: float
    simultaneous: bool
    seed: int


@dataclass(frozen=True)
class Subgroup:
    name: str | None  # None for everyone
    rows: Array  # its positions in the sample


@dataclass(frozen=True)
class Estimate:
    """One row of the results."""

    question: Question
    fits: Fits
    spec: EstimandSpec
    parameter: Parameter
    subgroup: Subgroup
    targeted: Targeted  # on the scale of the standard error
    influence: Influence
    why_not_estimable: str | None = None
    evaluation_estimate: float = math.nan  # from its rows alone, before any sums over the whole table
    variance: Variance = field(default_factory=lambda: Variance(math.nan, math.nan))
    remainders: Mapping[str, Remainder] = field(default_factory=dict)  # by comparison fit
    level: float = math.nan  # of its own interval, which is above the run's if they are to hold together
    alone: Estimate | None = None  # from the fitted sample only, if more rows were evaluated

    @property
    def fit(self) -> NuisanceFit:
        """That of its first response, which is the outcome."""
        return self.fits[self.parameter.means[0].response.name]

    @property
    def design(self) -> SampleDesign:
        return self.fit.sample.design

    @property
    def key(self) -> tuple[int, str, str]:
        """A parameter's estimates in all subgroups share this."""
        return id(self.question), self.parameter.outcome, self.parameter.label

    @property
    def bias_margin(self) -> float:
        return max((each.bias_margin for each in self.remainders.values()), default=0.0)

    @property
    def std_error(self) -> float:
        return math.sqrt(self.variance.total + self.bias_margin**2)

    @property
    def critical_value(self) -> float:
        return critical_value(self.level, self.variance.freedom)

    @property
    def p_value(self) -> float:
        if self.why_not_estimable:
            return math.nan
        return p_value(self.targeted.estimate, self.std_error, self.variance.freedom)

    @property
    def of_sample(self) -> Estimate:
        """The same parameter's estimate from the fitted sample."""
        return self.alone or self


# It turns an estimate from the evaluation sample into one from the whole table.
Finish = Callable[[Estimate, TermMeans], Estimate]
_Asked = Sequence[tuple[EstimandSpec, Parameter]]


def subgroups_of(by: str | None, sample: Sample) -> list[Subgroup]:
    everyone = Subgroup(None, np.arange(len(sample.frame)))
    if by is None:
        return [everyone]
    codes, found = sample.frame[by].factorize()
    names = [*map(str, found), MISSING_LABEL]
    positions = {names[code]: rows for code, rows in pd.Series(codes).groupby(codes).indices.items()}
    as_numbers = pd.to_numeric(pd.Series(list(positions)), errors="coerce").fillna(np.inf)
    return [
        everyone,
        *(Subgroup(name, positions[name]) for _, name in sorted(zip(as_numbers, positions, strict=True))),
    ]


def all_estimates(
    options: IntervalOptions,
    by: str | None,
    questions: Sequence[Question],
    fitted: Sequence[Fits],
    scored: Sequence[Fits],
    finish: Finish | None = None,
) -> list[Estimate]:
    """Every row of the results. `scored` is `fitted` itself where no more rows were evaluated."""
    subgroups, estimates = subgroups_of(by, first_fit(scored).sample), []
    for question, own, fits in zip(questions, fitted, scored, strict=True):
        found = estimates_of(question, fits, subgroups, options.level, finish)
        if fits is not own or finish:
            plain = {name: replace(fit, comparisons={}) for name, fit in own.items()}
            alone = estimates_of(question, plain, subgroups_of(by, first_fit(fitted).sample), options.level)
            by_key = {(each.key, each.subgroup.name): each for each in alone}
            found = [replace(each, alone=by_key.get((each.key, each.subgroup.name))) for each in found]
        estimates += found
    return _held_together(options, estimates) if options.simultaneous else estimates


def estimates_of(
    question: Question, fits: Fits, subgroups: Sequence[Subgroup], level: float, finish: Finish | None = None
) -> list[Estimate]:
    """For each parameter, its subgroups in turn."""
    found, first = [], first_fit([fits])
    # One outcome at a time, so that only its own terms are in memory.
    for _, group in groupby(question.parameters, lambda each: each[1].outcome):
        asked = list(group)

        def under(comparison: str | None, asked: _Asked = asked) -> Iterator[tuple[Estimate, ...]]:
            step = None if comparison else finish
            return zip(
                *(_in_subgroup(question, asked, fits, comparison, each, step) for each in subgroups),
                strict=True,
            )

        ours = list(under(None))
        remainders = {
            name: list(map(_remainders, ours, under(name)))
            for name in fits[asked[0][1].means[0].response.name].comparisons
        }
        for position, across in enumerate(ours):
            covariance = first.sample.design.covariance([each.influence for each in across])
            for at, estimate in enumerate(across):
                if not estimate.why_not_estimable:
                    own = {name: each[position][at] for name, each in remainders.items()}
                    estimate = replace(
                        estimate, variance=covariance.variance(at), remainders=own, level=level
                    )
                found.append(estimate)
    return found


def covariance_of(estimates: Sequence[Estimate]) -> Array:
    """The bias margins are included, and taken as independent."""
    covariance = estimates[0].design.covariance([each.influence for each in estimates]).total
    return covariance + np.diag([each.bias_margin**2 for each in estimates])


def _held_together(options: IntervalOptions, estimates: list[Estimate]) -> list[Estimate]:
    """The estimates with simultaneous intervals."""
    varying = [each for each in estimates if each.std_error > 0]
    if len(varying) < 2:
        return estimates
    level = options.level ** (1 / len(varying))
    if len(varying) <= MOST_JOINT:
        level = joint_level(covariance_of(varying), options.level, options.seed)
    return [replace(each, level=level) for each in estimates]


def _in_subgroup(
    question: Question,
    asked: _Asked,
    fits: Fits,
    comparison: str | None,
    subgroup: Subgroup,
    finish: Finish | None,
) -> Iterator[Estimate]:
    """Estimates that have no variance yet, under the main fit or the named comparison fit."""
    at = subgroup.rows

    def evaluation(response: str) -> Evaluation:
        return fits[response].comparisons.get(comparison or "", fits[response].main)

    rows_of = cache(lambda response: evaluation(response).rows.take(at))
    # The estimands of one family share its targeting.
    means_of = cache(lambda family: TermMeans(family, rows_of))
    for spec, parameter in asked:
        fit = fits[parameter.means[0].response.name]
        if reason := _why_not_estimable(fit, spec, parameter, rows_of(fit.response.name), at):
            targeted = Targeted(math.nan, np.zeros(len(at)), converged=False)
        elif spec.on_fit:
            seen = evaluation(fit.response.name).as_fit(
                fit.sample.frame[[*fit.encoder.fills, *fit.encoder.levels]]
            )
            targeted = spec.on_fit(seen if subgroup.name is None else seen.take(at))
        else:
            targeted = means_of(spec.family).estimate(parameter)
        if not reason:
            _check(spec, targeted, len(at), ours=comparison is None)
        influence = Influence(
            at, targeted.influence * paper.error_factor(targeted) if spec.published else targeted.influence
        )
        estimate = Estimate(
            question, fits, spec, parameter, subgroup, targeted, influence, reason, targeted.estimate
        )
        yield finish(estimate, means_of(spec.family)) if finish and not reason else estimate


def _remainders(ours: Sequence[Estimate], theirs: Sequence[Estimate]) -> list[Remainder]:
    """Both are on the same rows, so nearly all of the sampling noise cancels."""
    both = list(zip(ours, theirs, strict=True))
    gaps = [Influence(a.subgroup.rows, b.targeted.influence - a.targeted.influence) for a, b in both]
    noise = np.diag(ours[0].design.covariance(gaps).total)
    return [
        Remainder(b.evaluation_estimate - a.evaluation_estimate, each)
        for (a, b), each in zip(both, noise, strict=True)
    ]


def _why_not_estimable(
    fit: NuisanceFit, spec: EstimandSpec, parameter: Parameter, rows: Rows, at: Array
) -> str | None:
    exposure, design = fit.exposure, fit.sample.design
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
