"""A comparison fit that keeps what all the rows say of a covariate with many categories.

On a quarter of the rows, each category has so few that its effect is mostly shrunk away. That bias falls far
faster with more rows than the bias margin assumes, so it would widen a sound interval many times.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.learners.additive import fit_additive
from survtmle_spark.learners.base import CrossFit, Learner, Model, Task
from survtmle_spark.learners.features import Features
from survtmle_spark.numeric.arrays import Array

_MANY = 20
# With fewer rows to a category, the main fit's own shrinkage matters too. With more, a quarter is enough.
_LEAST_ROWS, _MOST_ROWS = 4, 500


@dataclass(frozen=True)
class _OnEffects:
    model: Model
    effects: Mapping[str, Array]

    def predict(self, features: Features) -> Array:
        return self.model.predict(_as_effects(features, self.effects))


def keeping_level_effects(learner: Learner) -> Learner:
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
