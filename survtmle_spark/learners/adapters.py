"""Learners made from other learners, and from scikit-learn estimators."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from survtmle_spark.errors import SettingsError
from survtmle_spark.learners.base import Constant, CrossFit, Learner, Model, Task, assign_folds
from survtmle_spark.learners.features import Features
from survtmle_spark.learners.ridge import ModelMatrix, one_hot
from survtmle_spark.numeric.arrays import Array, mean

_TUNING_FOLDS = 5


@dataclass(frozen=True)
class _OddsDivided:
    model: Model
    divisor: float

    def predict(self, features: Features) -> Array:
        inflated = self.model.predict(features)
        return inflated / (inflated + self.divisor * (1 - inflated))


@dataclass(frozen=True)
class _Rescaled:
    model: Model
    centre: float
    spread: float

    def predict(self, features: Features) -> Array:
        return self.centre + self.spread * self.model.predict(features)


@dataclass(frozen=True)
class _Average:
    models: tuple[Model, ...]

    def predict(self, features: Features) -> Array:
        return np.mean([model.predict(features) for model in self.models], axis=0)


def self_tuning(learner: Learner) -> Learner:
    """Give a learner that tunes itself held-out rows, a standardised target and balanced classes."""

    def fit(task: Task) -> CrossFit:
        if task.folds == 1:
            fold = assign_folds([task.y], _TUNING_FOLDS, task.seed)
            inner = fit(replace(task, fold=fold, folds=_TUNING_FOLDS))
            return CrossFit([_Average(tuple(inner.models))], inner.candidates)
        if not task.probability:
            # LightGBM holds its target in single precision. The outcome was scaled by its range in the
            # whole table, so one outlier there can leave the sample's values too close to tell apart.
            centre, spread = float(np.median(task.y)), float(task.y.std())
            standard = learner(replace(task, y=(task.y - centre) / spread))
            return CrossFit(
                [_Rescaled(model, centre, spread) for model in standard.models], standard.candidates
            )
        # The design oversamples a rare class and its weights undo that, which would hide those rows
        # from the learner. Give both classes the same mean weight, and correct the odds afterwards.
        factor = mean(task.weight, 1 - task.y) / mean(task.weight, task.y)
        weight = task.weight * np.where(task.y == 1, factor, 1.0)
        inflated = learner(replace(task, weight=weight / weight.mean()))
        return CrossFit([_OddsDivided(model, factor) for model in inflated.models], inflated.candidates)

    return fit


@dataclass(frozen=True)
class _EstimatorModel:
    estimator: Any

    def predict(self, features: Features) -> Array:
        matrix = _matrix(features)
        if hasattr(self.estimator, "predict_proba"):
            return self.estimator.predict_proba(matrix)[:, 1]
        return np.asarray(self.estimator.predict(matrix), dtype=float).ravel()


def from_estimator(estimator: Any) -> Learner:
    """A learner that fits a copy of a scikit-learn estimator in each fold."""
    from sklearn.base import clone

    name, keyword = type(estimator).__name__, weight_keyword(estimator)

    def fit_one(task: Task, rows: Array) -> Model:
        if np.ptp(task.y[rows]) == 0:
            return Constant(float(task.y[rows[0]]))
        copy = clone(estimator)
        unseeded = [
            key for key, at in copy.get_params().items() if key.endswith("random_state") and at is None
        ]
        copy.set_params(**dict.fromkeys(unseeded, task.seed % 2**31))
        copy.fit(_matrix(task.x.take(rows)), task.y[rows], **{keyword: task.weight[rows]})
        return _EstimatorModel(copy)

    def fit(task: Task) -> CrossFit:
        if hasattr(estimator, "predict_proba") and not task.probability:
            raise SettingsError(
                f"learner: {name} is a classifier, but one of the models predicts a number. Give a "
                "regressor, or one learner for each model, as in "
                "{'outcome': a regressor, 'exposure': a classifier}."
            )
        fitted = CrossFit([fit_one(task, train) for train, _ in task.splits()])
        loss = task.loss(fitted.predict(task.x, task.fold))
        return replace(fitted, candidates=[{"name": name, "loss": loss, "weight": 1.0}])

    return fit


def weight_keyword(estimator: Any) -> str:
    """The argument of `fit` that takes the weights. An estimator that has none is refused."""
    from sklearn.base import is_classifier
    from sklearn.utils.validation import has_fit_parameter

    name = type(estimator).__name__
    if hasattr(estimator, "steps"):
        step, last = estimator.steps[-1]
        return f"{step}__{weight_keyword(last)}"
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        return weight_keyword(estimator.estimator)
    if not has_fit_parameter(estimator, "sample_weight"):
        raise SettingsError(
            f"{name}.fit takes no sample_weight. Rows are drawn with unequal probabilities, so an "
            "unweighted fit would be biased. Choose an estimator that takes weights."
        )
    if is_classifier(estimator) and not hasattr(estimator, "predict_proba"):
        raise SettingsError(f"{name} has no predict_proba. Choose a classifier that has.")
    return "sample_weight"


def _matrix(features: Features) -> Any:
    levels = [one_hot(features.columns[name], len(features.levels[name])) for name in features.categorical]
    design = ModelMatrix.of([features.matrix(features.numeric)], levels)
    if design.levels is None:
        return design.dense
    return sparse.hstack([sparse.csr_matrix(design.dense), design.levels], format="csr")
