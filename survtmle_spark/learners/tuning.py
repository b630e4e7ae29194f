"""What the flexible learners need around them: tuning, calibration, and a fair comparison fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.learners.additive import fit_additive
from survtmle_spark.learners.base import CrossFit, Learner, Mixture, Model, Task, assign_folds
from survtmle_spark.learners.features import Features
from survtmle_spark.numeric.arrays import Array, logit, mean
from survtmle_spark.numeric.ops import expit

_TUNING_FOLDS = 5
_MANY = 20  # categories
# With fewer rows to a category, the main fit's own shrinkage matters too. With more, a quarter is enough.
_LEAST_ROWS, _MOST_ROWS = 4, 500
_PRIOR_PRECISION = 25.0  # the shift and the slope are expected within about 0.2 of 0 and 1


@dataclass(frozen=True)
class _OnEffects:
    model: Model
    effects: Mapping[str, Array]

    def predict(self, features: Features) -> Array:
        return self.model.predict(_as_effects(features, self.effects))


def self_tuning(learner: Learner) -> Learner:
    """Give a learner that tunes itself held-out rows, a standardised target and balanced classes."""

    def fit(task: Task) -> CrossFit:
        if task.folds == 1:
            fold = assign_folds([task.y], _TUNING_FOLDS, task.seed)
            inner = fit(replace(task, fold=fold, folds=_TUNING_FOLDS))
            return CrossFit([Mixture([(1 / _TUNING_FOLDS, each) for each in inner.models])], inner.candidates)
        if not task.probability:
            # LightGBM holds its target in single precision. The outcome was scaled by its range in the
            # whole table, so one outlier there can leave the sample's values too close to tell apart.
            centre, spread = float(np.median(task.y)), float(task.y.std())
            standard = learner(replace(task, y=(task.y - centre) / spread))
            return standard.mapped(lambda values: centre + spread * values)
        # The design oversamples a rare class and its weights undo that, which would hide those rows
        # from the learner. Give both classes the same mean weight, and correct the odds afterwards.
        factor = mean(task.weight, 1 - task.y) / mean(task.weight, task.y)
        weight = task.weight * np.where(task.y == 1, factor, 1.0)
        inflated = learner(replace(task, weight=weight / weight.mean()))
        return inflated.mapped(lambda chance: chance / (chance + factor * (1 - chance)))

    return fit


def keeping_level_effects(learner: Learner) -> Learner:
    """A comparison fit keeps what all the rows say of a covariate with many categories.

    On a quarter of the rows, each category has so few that its effect is mostly shrunk away. That bias falls
    far faster with more rows than the bias margin assumes, so it would widen a sound interval many times.
    """

    def fit(task: Task) -> CrossFit:
        sizes = {name: len(np.unique(task.x.columns[name])) for name in task.x.categorical if task.thinned}
        names = [
            name
            for name, size in sizes.items()
            if size > _MANY and _LEAST_ROWS <= task.x.size / size < _MOST_ROWS
        ]
        if not names:
            return learner(task)
        models = fit_additive(replace(task, thinned=False), splines=()).models
        effects = {name: np.mean([each.effects[name] for each in models], axis=0) for name in names}
        fitted = learner(replace(task, x=_as_effects(task.x, effects)))
        return replace(fitted, models=[_OnEffects(each, effects) for each in fitted.models])

    return fit


def _as_effects(x: Features, effects: Mapping[str, Array]) -> Features:
    """These categories as numbers."""
    numbers = {name: each[x.columns[name]] for name, each in effects.items()}
    levels = {name: each for name, each in x.levels.items() if name not in effects}
    return replace(x, columns={**x.columns, **numbers}, levels=levels)


def calibrated(fit: CrossFit, held_out: Array, task: Task) -> CrossFit:
    """Platt scaling of a probability's models to their held-out predictions. Others are left as they are.

    Penalties and early stopping pull probabilities toward the mean. That costs little loss, but their
    inverses are weights, and weights that are too even make an interval too narrow.
    """
    if not task.probability:
        return fit
    logits = logit(held_out)
    centre = float(np.median(logits))
    design = np.column_stack([np.ones(len(logits)), logits - centre])
    change = np.zeros(2)
    for _ in range(4):  # Newton's method, from a start that is nearly right
        fitted = expit(logits + design @ change)
        hessian = design.T @ (design * (task.weight * fitted * (1 - fitted))[:, None])
        gradient = (task.weight * (task.y - fitted)) @ design - _PRIOR_PRECISION * change
        change += np.clip(np.linalg.solve(hessian + _PRIOR_PRECISION * np.eye(2), gradient), -0.2, 0.2)
    shift, slope = change[0] - change[1] * centre, 1 + change[1]
    return fit.mapped(lambda chance: expit(shift + slope * logit(chance)))
