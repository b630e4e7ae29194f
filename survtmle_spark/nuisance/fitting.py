"""Cross-fitting the nuisance models on the sample, and refining them on the larger evaluation sample."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError
from survtmle_spark.learners.cycles import find_cycles
from survtmle_spark.learners.features import Encoder, Features, learn_encoder
from survtmle_spark.nuisance.exposures.base import Exposure, Trainer
from survtmle_spark.nuisance.exposures.levels import arm_name
from survtmle_spark.nuisance.folds import evaluation_folds, sample_folds, with_enough_folds
from survtmle_spark.nuisance.models import Evaluation, Models, averaged, fit_models, splits_for
from survtmle_spark.nuisance.options import FitOptions, LearnerChoice
from survtmle_spark.nuisance.problem import Problem, bounds_for
from survtmle_spark.nuisance.responses import Response, Training
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.nuisance.second_stage import (
    final_models,
    mixed_models,
    numbered,
    quarter_models,
    second_stage,
)
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY
from survtmle_spark.sampling.drawing import Sample
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.plan import Plan

# The names of the comparison fits. They are stored in `details`.
QUARTER, DEFAULT_LEARNER = "a quarter of the rows", "the default learner"
_LEAST_ARM_ROWS = 2


class Uninformative(DataError):
    """The sample lacks one of the exposure's arms, or any variation in the outcome."""


@dataclass(frozen=True)
class Regressions:
    """One exposure, and the responses that are regressed on it and the covariates."""

    coding: Coding  # of the exposure's column
    exposure: Exposure
    responses: tuple[Response, ...]


@dataclass(frozen=True)
class NuisanceFit:
    """The models of one exposure and one response, with their predictions on some rows."""

    coding: Coding  # of the exposure's column
    response: Response
    encoder: Encoder
    sample: Sample
    main: Evaluation
    # Other models on the same rows. How far they move an estimate shows the bias that is left in it.
    comparisons: Mapping[str, Evaluation]

    @property
    def exposure(self) -> Exposure:
        return self.main.models.exposure

    def under(self, comparison: str | None) -> Evaluation:
        """The comparison fit of this name, or else the main fit."""
        return self.comparisons.get(comparison or "", self.main)

    @property
    def rows(self) -> Rows:
        return self.main.rows


Fits = Mapping[str, NuisanceFit]  # those of one exposure, by the response's name


def fit_nuisances(
    options: FitOptions, plan: Plan, asked: Sequence[Regressions], sample: Sample
) -> list[Fits]:
    covariates = sample.frame[[*plan.numbers, *plan.labels]]
    encoder = learn_encoder(covariates, sample.design.weight, find_cycles(sample.frame, plan))
    _check_categories(encoder, options.max_categories)
    x = encoder.encode(covariates)
    options = with_enough_folds(options, sample, x)
    return [_fit_steadily(options, each, encoder, sample, x) for each in asked]


def evaluate_nuisances(options: FitOptions, fitted: Sequence[Fits], scored: Sample) -> list[Fits]:
    """The models on a larger sample, from which the default learner learns too. Fitted rows come first."""
    x = numbered(first_fit(fitted).encoder.encode(scored.frame))
    return [dict(_evaluate_exposure(options, list(fits.values()), scored, x)) for fits in fitted]


def first_fit(fitted: Sequence[Fits]) -> NuisanceFit:
    """It speaks for all in what they share: the sample and the encoder."""
    return next(iter(fitted[0].values()))


def without_covariates(options: FitOptions, fit: NuisanceFit, left_out: Collection[str]) -> NuisanceFit:
    """The models fitted again on the same rows and folds, with fewer covariates."""
    names = [each for each in fit.encoder.covariates if each not in left_out]
    covariates = fit.sample.frame[names]
    encoder = learn_encoder(covariates, fit.sample.design.weight, fit.encoder.cycles.values())
    problem = replace(fit.main.problem, x=encoder.encode(covariates))
    models = fit_models(fit.exposure, Trainer(problem, options.choice.learners(fit.exposure.name)))
    main = replace(fit.main, models=models, problem=problem, predicted=models.predict(problem))
    return replace(fit, encoder=encoder, main=main, comparisons={})


def too_few(exposure: Exposure, in_arms: Sequence[Array], counts: Array, arms: Sequence[int]) -> str | None:
    """In words, what one of these arms lacks. Each row stands for `counts` rows with an outcome."""
    for arm in arms:
        if (count := counts @ in_arms[arm]) < _LEAST_ARM_ROWS:
            return f"{'only one' if count else 'no'} {arm_rows(exposure, arm)} with an outcome"
    return None


def arm_rows(exposure: Exposure, arm: int, noun: str = "row") -> str:
    name = arm_name(exposure.labels, arm)
    return {1: noun, 2: f"{name} {noun}"}.get(len(exposure.labels), f"{noun} {name}")


def _fit_steadily(
    options: FitOptions, asked: Regressions, encoder: Encoder, sample: Sample, x: Features
) -> Fits:
    fits = dict(_fit_exposure(options, asked, encoder, sample, x))
    # Where rows were left undrawn, the draw moves the estimate more than the split does.
    may_repeat = options.may_repeat and sample.design.draw_weight.max() == 1
    if not may_repeat or (count := splits_for(first_fit([fits]).main)) < 2:
        return fits
    seeds = np.random.default_rng(options.seed).integers(2**31, size=count - 1).tolist()
    splits = [
        fits,
        *(dict(_fit_exposure(replace(options, seed=each), asked, encoder, sample, x)) for each in seeds),
    ]
    return {
        name: replace(
            fit,
            main=averaged([each[name].main for each in splits]),
            comparisons={
                key: averaged([each[name].comparisons[key] for each in splits]) for key in fit.comparisons
            },
        )
        for name, fit in fits.items()
    }


def _fit_exposure(
    options: FitOptions, asked: Regressions, encoder: Encoder, sample: Sample, x: Features
) -> Iterator[tuple[str, NuisanceFit]]:
    exposure, first, models = asked.exposure, asked.responses[0], dict[str, Models]()
    a = asked.coding.on(sample.frame)
    arm = np.argmax(exposure.in_arms(a), axis=0)
    fold = sample_folds(options, sample, x, a, first.on(sample.frame), arm, first.binary)
    trainer = Trainer(
        _problem(options, asked.coding, Response.of(asked.coding), sample, x, fold),
        options.choice.learners(exposure.name),
    )
    training = Training(exposure, asked.coding, encoder, sample, options.choice.by, trainer)
    for response in (each.learnt(training) for each in asked.responses):
        problem = _problem(options, asked.coding, response, sample, x, fold)
        _check_informative(exposure, response, problem)
        for name, choice, thinned in _variants(options):
            known = models[name].of_exposure if name in models else {}
            models[name] = fit_models(
                exposure, Trainer(problem, choice.learners(exposure.name), thinned, known)
            )
        main, *others = _predicted(options, list(models.values()), problem)
        comparisons = dict(zip(list(models)[1:], others, strict=True))
        yield response.name, NuisanceFit(asked.coding, response, encoder, sample, main, comparisons)


def _variants(options: FitOptions) -> Iterator[tuple[str, LearnerChoice, bool]]:
    """The main fit, then each comparison fit: its name, its learners, and whether its rows are thinned."""
    yield "", options.choice, False
    if options.against_quarter:
        yield QUARTER, options.choice, True
    # More rows do not move a wrong model, so only a flexible one can show its bias.
    if options.against_default:
        yield DEFAULT_LEARNER, LearnerChoice(options.choice.by), False


def _evaluate_exposure(
    options: FitOptions, fits: Sequence[NuisanceFit], scored: Sample, x: Features
) -> Iterator[tuple[str, NuisanceFit]]:
    fold = evaluation_folds(options, scored, fits[0].main.problem.fold)
    problems = [
        # A new row may lie outside the range that was counted. That must not rescale the models.
        replace(
            _problem(options, fit.coding, fit.response, scored, x, fold),
            model_range=fit.main.problem.model_range,
        )
        for fit in fits
    ]
    by_response = second_stage(options, [fit.main.models for fit in fits], problems, scored.design)
    final = quarter = Models(fits[0].exposure, {})
    for fit, problem, refits in zip(fits, problems, by_response, strict=True):
        on_sample = replace(fit.main.problem, x=numbered(fit.main.problem.x))
        trainer = Trainer(on_sample, options.choice.learners(fit.exposure.name))
        final = final_models(fit.main.models, refits, replace(trainer, known=final.of_exposure))
        others = {name: each.models for name, each in fit.comparisons.items()}
        if options.against_quarter:
            quarter = quarter_models(fit.main.models, refits, replace(trainer, known=quarter.of_exposure))
            others = {QUARTER: mixed_models(quarter, refits, rough=True)} | {
                name: each for name, each in others.items() if name != QUARTER
            }
        main, *compared = _predicted(options, [final, *others.values()], problem)
        comparisons = dict(zip(others, compared, strict=True))
        yield fit.response.name, replace(fit, sample=scored, main=main, comparisons=comparisons)


def _predicted(options: FitOptions, models: Sequence[Models], problem: Problem) -> list[Evaluation]:
    bounds = bounds_for(models[0].exposure.in_arms(problem.exposure), problem.weight, problem.count)
    least = 0.0 if options.propensity is not None else options.least_propensity
    if least is not None:
        bounds = replace(bounds, arms=(least,) * len(bounds.arms))
    return [Evaluation(each, problem, bounds, each.predict(problem)) for each in models]


def _problem(
    options: FitOptions, coding: Coding, response: Response, sample: Sample, x: Features, fold: Array
) -> Problem:
    y, (low, high) = response.values_on(sample), response.range
    span = float(np.fmin.reduce(y, initial=low)), float(np.fmax.reduce(y, initial=high))
    return Problem(
        x=x,
        exposure=coding.on(sample.frame),
        outcome=y,
        weight=sample.design.weight,
        count=sample.design.count,
        fold=fold,
        folds=options.folds,
        seed=options.seed,
        binary_outcome=response.binary,
        outcome_range=span,
        model_range=span,
        known_propensity=_known_propensity(options.propensity, sample.frame),
        beside=response.beside(response.coded(sample.frame), NUMPY),
    )


def _known_propensity(given: object, frame: pd.DataFrame) -> Array | None:
    if not isinstance(given, str):
        return np.full(len(frame), given) if isinstance(given, float) else None
    values = frame[given].to_numpy()
    if len(outside := values[(values <= 0) | (values >= 1)]):
        raise DataError(
            f"`propensity`: column {given!r} is not between 0 and 1 on {len(outside):,} "
            f"sampled rows, such as {outside[0]:g}. Rows with no chance of one arm say nothing: leave them "
            "out with `where`."
        )
    return values


def _check_informative(exposure: Exposure, response: Response, problem: Problem) -> None:
    seen, in_arms = ~np.isnan(problem.outcome), exposure.in_arms(problem.exposure)
    if lack := too_few(exposure, in_arms, problem.count * seen, range(len(in_arms))[::-1]):
        raise Uninformative(
            f"The sample has {lack} for {exposure.name!r} and {response.name!r}. If the table has more, "
            "raise `n`, or leave `strata` and `design` at their defaults, which seek out rare rows. If not, "
            "leave such rows out with `where`."
        )
    if np.ptp(problem.outcome[seen]) == 0:
        raise Uninformative(
            f"The outcome {response.name!r} is constant on the sampled rows, so there is no effect to "
            "estimate. If it varies on other eligible rows, raise `n`, or leave `design` at its default."
        )


def _check_categories(encoder: Encoder, most: int) -> None:
    for name, levels in encoder.levels.items():
        if len(levels) > most:
            raise DataError(
                f"The covariate {name!r} has {len(levels):,} categories in the sample. If it is an "
                f"identifier, take it out of `covariates`. Otherwise raise `max_categories` from {most:,}."
            )
