"""The cross-fitted nuisance models that every estimand stands on, and their predictions for any rows."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.learners.base import CrossFit
from survtmle_spark.nuisance.bounds import Bounds
from survtmle_spark.nuisance.exposures.base import (
    OBSERVED,
    Exposure,
    ModelRole,
    Prediction,
    Regression,
    Trainer,
)
from survtmle_spark.nuisance.problem import Learners, Problem
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Ops, Values
from survtmle_spark.numeric.threads import threads_for

_BATCH = 32_768  # rows. Their columns stay in the processor's cache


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


def values_of(predicted: Mapping[str, Prediction]) -> dict[str, Array]:
    return {name: each.values for name, each in predicted.items()}
