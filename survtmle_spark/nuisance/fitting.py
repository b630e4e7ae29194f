"""Fitting the models of each exposure and outcome on the sample, and scoring them on more rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.errors import DataError
from survtmle_spark.job.questions import Question
from survtmle_spark.learners.features import Encoder, Features, learn_encoder
from survtmle_spark.nuisance.bounds import Bounds, bounds_for
from survtmle_spark.nuisance.evaluation import Evaluation
from survtmle_spark.nuisance.exposures.base import Exposure
from survtmle_spark.nuisance.exposures.levels import arm_name
from survtmle_spark.nuisance.folds import evaluation_folds, sample_folds
from survtmle_spark.nuisance.learners import learners_for
from survtmle_spark.nuisance.models import Models, fit_models
from survtmle_spark.nuisance.problem import Problem
from survtmle_spark.nuisance.regions import regions_of, targeted_by_region
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY
from survtmle_spark.sampling.drawing import Sample
from survtmle_spark.settings import Settings
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.plan import Plan
from survtmle_spark.tmle.method import METHODS

# The rivals.
QUARTER, HALF_STEP, DEFAULT_LEARNER = "a quarter of the rows", "half the regions' step", "the default learner"
_LEAST_ARM_ROWS = 2


class Uninformative(DataError):
    """The sample lacks one of the exposure's arms, or any variation in the outcome."""


@dataclass(frozen=True)
class NuisanceFit:
    """One exposure and one outcome, with their models scored on some rows."""

    question: Question
    outcome: Coding
    encoder: Encoder
    sample: Sample
    main: Evaluation
    comparisons: Mapping[
        str, Evaluation
    ]  # other models on the same rows. How far they move the estimate is its drift


def fit_nuisances(
    settings: Settings,
    plan: Plan,
    questions: Sequence[Question],
    codings: Mapping[str, Coding],
    sample: Sample,
    *,
    comparisons: bool = True,
) -> list[NuisanceFit]:
    covariates = sample.frame[[*plan.numbers, *plan.labels]]
    encoder = learn_encoder(covariates, sample.design.weight)
    _check_categories(settings, encoder)
    x, done = encoder.encode(covariates), []
    for question in questions:
        exposure, fits = question.exposure, dict[str, Models]()
        for outcome, problem in _problems(settings, question, codings, sample, x):
            for name, asked, thinned in [
                ("", settings, False),
                *(_comparisons(settings, problem) if comparisons else []),
            ]:
                learners = learners_for(asked, exposure.name)
                fits[name] = fit_models(
                    exposure, problem, learners, thinned=thinned, other_outcome=fits.get(name)
                )
            bounds = _bounds(settings, exposure, problem)
            found = {
                name: Evaluation(each, problem, bounds, each.predict(problem)) for name, each in fits.items()
            }
            done.append(NuisanceFit(question, outcome, encoder, sample, found.pop(""), found))
    return done


def evaluate_nuisances(settings: Settings, fits: Sequence[NuisanceFit], scored: Sample) -> list[NuisanceFit]:
    """The same models on a larger sample, whose first rows are those that they were fitted on."""
    x, found = fits[0].encoder.encode(scored.frame), []
    for fit in fits:
        fold = evaluation_folds(settings, scored, fit.main.problem.fold)
        problem = _problem(settings, fit.question, fit.outcome, scored, x, fold)
        # A scored row may lie outside the range that was counted. That must not rescale the models.
        problem = replace(problem, model_range=fit.main.problem.model_range)
        bounds = _bounds(settings, fit.question.exposure, problem)
        ours, *comparisons = (
            Evaluation(each.models, problem, bounds, each.models.predict(problem))
            for each in (fit.main, *fit.comparisons.values())
        )
        found.append(
            _by_region(
                settings,
                replace(
                    fit,
                    sample=scored,
                    main=ours,
                    comparisons=dict(zip(fit.comparisons, comparisons, strict=True)),
                ),
            )
        )
    return found


def too_few(exposure: Exposure, in_arms: Sequence[Array], counts: Array, arms: Sequence[int]) -> str | None:
    """What these arms lack, given how many rows with an outcome each row is."""
    for arm in arms:
        if (count := counts @ in_arms[arm]) < _LEAST_ARM_ROWS:
            return f"{'only one' if count else 'no'} {arm_rows(exposure, arm)} with an outcome"
    return None


def arm_rows(exposure: Exposure, arm: int, noun: str = "row") -> str:
    name = arm_name(exposure.labels, arm)
    return {1: noun, 2: f"{name} {noun}"}.get(len(exposure.labels), f"{noun} {name}")


def _by_region(settings: Settings, fit: NuisanceFit) -> NuisanceFit:
    """A GLM stays the model that was asked for, and a known propensity leaves no product of errors."""
    if settings.only_glm or settings.propensity is not None:
        return fit
    units = min(fit.sample.design.units_in(np.flatnonzero(arm.has)) for arm in fit.main.rows.arms)
    if (region := regions_of(fit.main, units)) is None:
        return fit
    comparisons = {name: targeted_by_region(each, region) for name, each in fit.comparisons.items()}
    # The regions mend ours and the rivals alike, which hides their gap. The step shows what may be left.
    comparisons[HALF_STEP] = targeted_by_region(fit.main, region, share=0.5)
    return replace(fit, main=targeted_by_region(fit.main, region), comparisons=comparisons)


def _comparisons(settings: Settings, problem: Problem) -> Iterator[tuple[str, Settings, bool]]:
    """Each one's name, its settings, and whether it is fitted on a quarter of the rows."""
    unknown = settings.propensity is None or settings.missing == "model"
    if not (unknown and METHODS[settings.method].checks_models):
        return
    if problem.folds > 1:
        yield QUARTER, settings, True
    # More rows do not move a wrong model, so where its bias will matter most a flexible one must show it.
    if not settings.default_learner and (settings.score_n or settings.whole_table):
        yield (
            DEFAULT_LEARNER,
            replace(settings, learner="auto", outcome_model=None, exposure_model=None),
            False,
        )


def _bounds(settings: Settings, exposure: Exposure, problem: Problem) -> Bounds:
    usual = bounds_for(exposure.in_arms(problem.exposure), problem.weight, problem.count)
    if settings.propensity is not None:
        return replace(usual, arms=(0.0,) * len(usual.arms))
    return METHODS[settings.method].bounds(usual)


def _problems(
    settings: Settings, question: Question, codings: Mapping[str, Coding], sample: Sample, x: Features
) -> Iterator[tuple[Coding, Problem]]:
    exposure, first = question.exposure, codings[settings.outcome[0]]
    a = _coded(question.coding, sample)
    in_arms = exposure.in_arms(a)
    fold = sample_folds(
        settings, sample, x, a, _coded(first, sample), np.argmax(in_arms, axis=0), first.binary
    )
    for name in settings.outcome:
        problem = _problem(settings, question, codings[name], sample, x, fold)
        seen = ~np.isnan(problem.outcome)
        if lack := too_few(exposure, in_arms, problem.count * seen, range(len(in_arms))[::-1]):
            raise Uninformative(
                f"The sample has {lack} for {exposure.name!r} and {name!r}. If the table has more, raise "
                "`n`, or leave `strata` and `design` at their defaults, which seek out rare rows. If not, "
                "leave such rows out with `where`."
            )
        if np.ptp(problem.outcome[seen]) == 0:
            raise Uninformative(
                f"The outcome {name!r} is constant on the sampled rows, so there is no effect to "
                "estimate. If it varies on other eligible rows, raise `n`, or leave `design` at its default."
            )
        yield codings[name], problem


def _problem(
    settings: Settings, question: Question, outcome: Coding, sample: Sample, x: Features, fold: Array
) -> Problem:
    y, (low, high) = _coded(outcome, sample), outcome.range
    span = float(np.fmin.reduce(y, initial=low)), float(np.fmax.reduce(y, initial=high))
    return Problem(
        x=x,
        exposure=_coded(question.coding, sample),
        outcome=y,
        weight=sample.design.weight,
        count=sample.design.count,
        fold=fold,
        folds=settings.fold_count,
        seed=settings.seed,
        binary_outcome=outcome.binary,
        outcome_range=span,
        model_range=span,
        known_propensity=_known_propensity(settings, sample),
    )


def _coded(coding: Coding, sample: Sample) -> Array:
    column = sample.frame[coding.measure.name]
    return np.asarray(
        coding.code(column if coding.measure.is_text else column.to_numpy(), NUMPY), dtype=float
    )


def _known_propensity(settings: Settings, sample: Sample) -> Array | None:
    if not isinstance(settings.propensity, str):
        return (
            np.full(len(sample.frame), settings.propensity)
            if isinstance(settings.propensity, float)
            else None
        )
    values = sample.frame[settings.propensity].to_numpy()
    if len(outside := values[(values <= 0) | (values >= 1)]):
        raise DataError(
            f"`propensity`: column {settings.propensity!r} is not between 0 and 1 on {len(outside):,} "
            f"sampled rows, such as {outside[0]:g}. Rows with no chance of one arm say nothing: leave them "
            "out with `where`."
        )
    return values


def _check_categories(settings: Settings, encoder: Encoder) -> None:
    for name, levels in encoder.levels.items():
        if len(levels) > settings.max_categories:
            raise DataError(
                f"The covariate {name!r} has {len(levels):,} categories in the sample. If it is an "
                "identifier, take it out of `covariates`. Otherwise raise `max_categories` from "
                f"{settings.max_categories:,}."
            )
