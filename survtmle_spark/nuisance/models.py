"""The cross-fitted nuisance models that every estimand stands on, and their predictions for any rows."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from survtmle_spark.estimand import Fit
from survtmle_spark.learners.base import CrossFit
from survtmle_spark.nuisance.exposures.base import (
    OBSERVED,
    Exposure,
    ModelRole,
    Prediction,
    Regression,
    Trainer,
)
from survtmle_spark.nuisance.problem import Bounds, Learners, Problem
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array, effective_size
from survtmle_spark.numeric.ops import NUMPY, Ops, Values
from survtmle_spark.numeric.threads import threads_for

_BATCH = 32_768  # rows. Their columns stay in the processor's cache
_MOST_SPLITS = 10
_MOST_SPLIT_ROWS = 25_000  # in all splits together
_UNEVEN = 1 / 3  # an arm's effective size under its weights, as a share of its rows


@dataclass(frozen=True)
class Models:
    exposure: Exposure
    fits: Mapping[ModelRole, CrossFit]

    @property
    def of_exposure(self) -> dict[ModelRole, CrossFit]:
        """The fits that do not depend on the response, and so serve every other one too."""
        return {role: fit for role, fit in self.fits.items() if not role.of_response}

    def predict(self, problem: Problem) -> dict[str, Prediction]:
        """Each row's predictions, from the models that were trained without its fold."""
        size, found = len(problem.fold), {}
        by_fold = (np.flatnonzero(problem.fold == fold) for fold in range(problem.folds))
        batches = [rows[at : at + _BATCH] for rows in by_fold for at in range(0, len(rows), _BATCH)]
        with ThreadPoolExecutor(threads_for(size)) as pool:
            parts = pool.map(lambda rows: self._predict_in_fold(problem.take(rows)), batches)
            for rows, part in zip(batches, parts, strict=True):
                for name, each in part.items():
                    if name not in found:
                        found[name] = replace(each, values=np.empty(size))
                    found[name].values[rows] = each.values
        return found

    def _predict_in_fold(self, problem: Problem) -> dict[str, Prediction]:
        models = {role: fit.models[problem.fold[0]] for role, fit in self.fits.items()}
        found = self.exposure.predict(models, problem)
        if OBSERVED in models:
            chance = models[OBSERVED].predict(self.exposure.as_feature(problem.x, problem.exposure))
            found["observed"] = Prediction(chance, "logit", sees_exposure=True)
        return found


def fit_models(exposure: Exposure, trainer: Trainer) -> Models:
    observed = _observed(exposure, trainer.problem, trainer.learners)
    return Models(exposure, exposure.fit(trainer) | trainer.fit_each(observed))


def regressions_of(models: Models, problem: Problem, learners: Learners) -> dict[ModelRole, Regression]:
    """What these models would be fitted to on other rows."""
    exposure = models.exposure
    found = exposure.regressions(problem, learners, models.fits) | _observed(exposure, problem, learners)
    return {role: each for role, each in found.items() if role in models.fits}


def _observed(exposure: Exposure, problem: Problem, learners: Learners) -> dict[ModelRole, Regression]:
    """The probability that the outcome is observed, if any is missing."""
    seen, x = ~np.isnan(problem.outcome), exposure.as_feature(problem.x, problem.exposure)
    return {} if seen.all() else {OBSERVED: Regression(learners.observed, x, seen * 1.0, True)}


def rows_from(
    exposure: Exposure, a: Values, y: Values, predicted: Mapping[str, Values], bounds: Bounds, ops: Ops
) -> Rows:
    chance = ops.clip(predicted["observed"], bounds.observed, 1.0) if "observed" in predicted else 1.0
    observed = ops.where(ops.is_missing(y), 0.0, 1 / chance)
    return Rows(a, ops.fill(y, 0.0), observed, *exposure.arms(a, predicted, bounds, ops))


@dataclass(frozen=True)
class Evaluation:
    models: Models
    problem: Problem
    bounds: Bounds
    predicted: Mapping[str, Prediction]

    @cached_property
    def rows(self) -> Rows:
        problem, values = self.problem, {name: each.values for name, each in self.predicted.items()}
        rows = rows_from(self.models.exposure, problem.exposure, problem.outcome, values, self.bounds, NUMPY)
        more, weight = {**rows.more, **problem.beside}, problem.weight / problem.weight.sum()
        return replace(rows, more=more, outcome_range=problem.outcome_range, weight=weight)

    def as_fit(self, covariates: Any) -> Fit:
        """How a user's own estimand, and the paper's targeting, see an exposure with two arms."""
        rows, (unexposed, exposed) = self.rows, self.rows.arms
        return Fit(
            rows.exposure,
            rows.outcome,
            rows.weight,
            rows.observed,
            unexposed.q,
            exposed.q,
            exposed.g,
            rows.more["mu"],
            covariates,
            rows.outcome_range,
            self._outcome_at,
        )

    def _outcome_at(self, exposure: float) -> Array:
        problem, found = self.problem, np.empty(len(self.problem.fold))
        two_arms: Any = self.models.exposure
        for fold in np.unique(problem.fold):
            rows = np.flatnonzero(problem.fold == fold)
            models = {role: fit.models[fold] for role, fit in self.models.fits.items()}
            at = np.full(len(rows), float(exposure))
            found[rows] = two_arms.regression(models, problem.take(rows), int(exposure != 0), at)
        return found


def splits_for(first: Evaluation) -> int:
    """How often to cross-fit. On a small table, the luck of one split could move the estimate.

    That happens only where a few rows have large weights, which swing with the propensity score.
    """
    rows, count = first.rows, first.problem.count
    uneven = any(
        effective_size(count[arm.has] / arm.g[arm.has], count[arm.has]) < _UNEVEN * count[arm.has].sum()
        for arm in rows.arms
    )
    return min(_MOST_SPLITS, _MOST_SPLIT_ROWS // len(count)) if uneven else 1


def averaged(splits: Sequence[Evaluation]) -> Evaluation:
    """Each row's predictions averaged over the splits. It keeps the first split's models and folds."""
    predicted = {
        name: replace(each, values=np.mean([split.predicted[name].values for split in splits], axis=0))
        for name, each in splits[0].predicted.items()
    }
    return replace(splits[0], predicted=predicted)
