"""From nuisance fits to estimates: every parameter in every subgroup."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import groupby

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, SettingsError
from survtmle_spark.estimand import Targeted
from survtmle_spark.nuisance.fitting import Fits, first_fit
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.covariance import Influence
from survtmle_spark.sampling.drawing import Sample
from survtmle_spark.table.labels import MISSING_LABEL
from survtmle_spark.tmle import paper
from survtmle_spark.tmle.difference_estimator import Correction, TableSums
from survtmle_spark.tmle.estimability import SubgroupRows, why_not_estimable
from survtmle_spark.tmle.estimates import Estimate, Subgroup, covariance_of
from survtmle_spark.tmle.inference import MOST_JOINT, Remainder, joint_level
from survtmle_spark.tmle.question import Question, unadjusted_fits
from survtmle_spark.tmle.spec import EstimandSpec
from survtmle_spark.tmle.terms import MeanEstimates, Parameter, TermMeans


@dataclass(frozen=True)
class IntervalOptions:
    level: float
    simultaneous: bool
    seed: int
    conditional: bool = False


@dataclass(frozen=True)
class _Draft:
    """An estimate that has no variance yet, and the estimates of its means if it is built in."""

    estimate: Estimate
    means: MeanEstimates | None = None


def all_estimates(
    options: IntervalOptions,
    by: str | None,
    questions: Sequence[Question],
    fitted: Sequence[Fits],
    scored: Sequence[Fits],
    sums: TableSums | None = None,
) -> list[Estimate]:
    """Every row of the results. `scored` is `fitted` itself where no more rows were evaluated."""
    subgroups, estimates = subgroups_of(by, first_fit(scored).sample), []
    for index, (question, own, fits) in enumerate(zip(questions, fitted, scored, strict=True)):
        estimate = partial(estimates_of, options, question)
        found = list(estimate(fits, subgroups, sums.of(str(index)) if sums else None))
        if plain := unadjusted_fits(question, fits):
            correct = sums.of(f"{index} unadjusted") if sums else None
            crude = list(estimate(plain, subgroups, correct, with_means=False))
            found = [
                replace(each, unadjusted=(other.targeted.estimate, other.std_error))
                for each, other in zip(found, crude, strict=True)
            ]
        if fits is not own or sums:
            own = {name: replace(fit, comparisons={}) for name, fit in own.items()}
            alone = estimate(own, subgroups_of(by, first_fit(fitted).sample))
            by_key = {(each.key, each.subgroup.name): each for each in alone}
            found = [replace(each, alone=by_key.get((each.key, each.subgroup.name))) for each in found]
        estimates += found
    return _held_together(options, estimates) if options.simultaneous else estimates


def estimates_of(
    options: IntervalOptions,
    question: Question,
    fits: Fits,
    subgroups: Sequence[Subgroup],
    correct: Correction | None = None,
    *,
    with_means: bool = True,
) -> Iterator[Estimate]:
    """For each parameter, its subgroups in turn. A value and its standard error need no `with_means`."""
    # Parameters are taken by their first response, so that few terms are in memory at once.
    for response, group in groupby(question.parameters, lambda each: each[1].means[0].response.name):
        drafts = partial(_drafts, options, question, list(group), fits, subgroups)
        ours = drafts(None, correct)
        remainders = {
            name: list(map(_remainders, ours, drafts(name, None))) for name in fits[response].comparisons
        }
        for position, across in enumerate(ours):
            covariance = across[0].estimate.design.covariance([each.estimate.influence for each in across])
            joint = _joint_means(across) if with_means else [None] * len(across)
            for at, (draft, means) in enumerate(zip(across, joint, strict=True)):
                own = {name: each[position][at] for name, each in remainders.items()}
                done = replace(
                    draft.estimate,
                    variance=covariance.variance(at),
                    remainders=own,
                    level=options.level,
                    means=means,
                )
                yield draft.estimate if done.why_not_estimable else done


def _drafts(
    options: IntervalOptions,
    question: Question,
    asked: Sequence[tuple[EstimandSpec, Parameter]],
    fits: Fits,
    subgroups: Sequence[Subgroup],
    comparison: str | None,
    correct: Correction | None,
) -> list[tuple[_Draft, ...]]:
    """For each parameter, a draft for each subgroup, under the main fit or the named comparison fit."""

    def in_subgroup(subgroup: Subgroup) -> Iterator[_Draft]:
        at = subgroup.rows
        rows_of = cache(lambda response: fits[response].under(comparison).rows.take(at))
        # The estimands of one family share its targeting.
        means_of = cache(lambda family: TermMeans(family, rows_of))
        for spec, parameter in asked:
            unknown = Targeted(math.nan, np.zeros(len(at)), converged=False)
            blank = Estimate(
                question, fits, spec, parameter, subgroup, unknown, Influence(at, unknown.influence)
            )
            rows = rows_of(blank.fit.response.name)
            seen = SubgroupRows(question.exposure, blank.design, at, parameter.arms, rows, rows_of)
            if reason := why_not_estimable(spec.checks + parameter.checks, seen):
                yield _Draft(replace(blank, why_not_estimable=reason))
            elif spec.on_fit:
                yield _Draft(_by_own_targeting(blank, comparison))
            else:
                yield _from_means(blank, means_of(spec.family), options.conditional, correct, comparison)

    return list(zip(*map(in_subgroup, subgroups), strict=True))


def _by_own_targeting(blank: Estimate, comparison: str | None) -> Estimate:
    """For a user's estimand, or the paper's method."""
    fit, spec, at = blank.fit, blank.spec, blank.subgroup.rows
    assert spec.on_fit is not None
    seen = fit.under(comparison).as_fit(fit.sample.frame[fit.encoder.covariates])
    targeted = spec.on_fit(seen if blank.subgroup.name is None else seen.take(at))
    _check(spec, targeted, len(at), ours=comparison is None)
    influence = Influence(at, targeted.influence * (paper.error_factor(targeted) if spec.published else 1.0))
    return replace(blank, targeted=targeted, influence=influence, evaluation_estimate=targeted.estimate)


def _from_means(
    blank: Estimate, terms: TermMeans, conditional: bool, correct: Correction | None, comparison: str | None
) -> _Draft:
    at, parameter = blank.subgroup.rows, blank.parameter
    parameter = parameter.on_rows(terms) if parameter.on_rows else parameter
    targeted = terms.estimate(parameter)
    _check(blank.spec, targeted, len(at), ours=comparison is None)

    def influence(gradient: Array) -> Influence:
        whole = terms.influence(parameter, gradient)
        # Given the table's covariates and arms, only the residuals vary. The draw still varies in all of it.
        if conditional:
            return Influence(at, terms.residual_part(parameter, gradient), whole)
        return Influence(at, whole)

    estimate = replace(blank, parameter=parameter, targeted=targeted, evaluation_estimate=targeted.estimate)
    means = MeanEstimates(terms.means(parameter), influence)
    if not (correct or conditional):
        return _Draft(replace(estimate, influence=Influence(at, targeted.influence)), means)
    means = correct(estimate, terms, means) if correct else means
    # The gradient is taken at the table's means, since a small denominator may be far off in the sample.
    value, gradient = parameter.at(means.values)
    found = replace(targeted, estimate=value)
    return _Draft(
        replace(estimate, targeted=found, influence=means.influence(gradient), summed=bool(correct)), means
    )


def _joint_means(across: Sequence[_Draft]) -> list[tuple[Array, Array] | None]:
    """Each draft's means with their covariance, if its interval or its arms' values are made from them."""
    wanted = [
        each.means if each.estimate.parameter.sides or each.estimate.parameter.interval else None
        for each in across
    ]
    influences = [each.influence(unit) for each in wanted if each for unit in np.eye(len(each.values))]
    covariance = across[0].estimate.design.covariance(influences).total if influences else np.empty((0, 0))
    ends = np.cumsum([len(each.values) if each else 0 for each in wanted])
    return [
        (each.values, covariance[end - len(each.values) : end, end - len(each.values) : end].copy())
        if each
        else None
        for each, end in zip(wanted, ends, strict=True)
    ]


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


def _held_together(options: IntervalOptions, estimates: list[Estimate]) -> list[Estimate]:
    """The estimates with simultaneous intervals."""
    varying = [each for each in estimates if each.std_error > 0]
    if len(varying) < 2:
        return estimates
    level = options.level ** (1 / len(varying))
    if len(varying) <= MOST_JOINT:
        level = joint_level(covariance_of(varying), options.level, options.seed)
    return [replace(each, level=level) for each in estimates]


def _remainders(ours: Sequence[_Draft], theirs: Sequence[_Draft]) -> list[Remainder]:
    """Both are on the same rows, so nearly all of the sampling noise cancels."""
    both = [(a.estimate, b.estimate) for a, b in zip(ours, theirs, strict=True)]
    gaps = [Influence(a.subgroup.rows, b.targeted.influence - a.targeted.influence) for a, b in both]
    noise = np.diag(both[0][0].design.covariance(gaps).total)
    return [
        Remainder(b.evaluation_estimate - a.evaluation_estimate, each)
        for (a, b), each in zip(both, noise, strict=True)
    ]


def _check(spec: EstimandSpec, targeted: Targeted, size: int, *, ours: bool) -> None:
    if not isinstance(targeted, Targeted) or np.shape(targeted.influence) != (size,):
        raise SettingsError(
            f"`{spec.name}` must return a Targeted whose influence has one value for each row."
        )
    if ours and not (np.isfinite(targeted.estimate) and np.isfinite(targeted.influence).all()):
        raise DataError(
            f"`{spec.name}` is not finite on this sample. Look for extreme values in the columns."
        )
