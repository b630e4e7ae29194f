"""Nuisance models with their predictions on the rows that give the estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from survtmle_spark.estimand import Fit
from survtmle_spark.nuisance.bounds import Bounds
from survtmle_spark.nuisance.exposures.base import Prediction
from survtmle_spark.nuisance.models import Models, rows_from, values_of
from survtmle_spark.nuisance.problem import Problem
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY


@dataclass(frozen=True)
class Evaluation:
    models: Models
    problem: Problem
    bounds: Bounds
    predicted: Mapping[str, Prediction]

    @cached_property
    def rows(self) -> Rows:
        problem, predicted = self.problem, values_of(self.predicted)
        rows = rows_from(
            self.models.exposure, problem.exposure, problem.outcome, predicted, self.bounds, NUMPY
        )
        return replace(
            rows, outcome_range=problem.outcome_range, weight=problem.weight / problem.weight.sum()
        )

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
