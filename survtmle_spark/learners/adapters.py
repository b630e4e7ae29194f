"""Learners made from scikit-learn estimators."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from survtmle_spark.errors import SettingsError
from survtmle_spark.learners.base import Constant, CrossFit, Learner, Model, Task
from survtmle_spark.learners.features import Features
from survtmle_spark.learners.ridge import ModelMatrix, one_hot
from survtmle_spark.numeric.arrays import Array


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
