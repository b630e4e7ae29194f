"""From the settings' names to learners."""

from typing import Any

from survtmle_spark.learners.base import Learner
from survtmle_spark.learners.glm import glm
from survtmle_spark.nuisance.problem import Learners
from survtmle_spark.settings import Settings


def learners_for(settings: Settings, exposure: str) -> Learners:
    def learner(model: str, formula: str | None = None, crossed_with: str | None = None) -> Learner:
        chosen = settings.learner_for(model)
        return glm(formula, crossed_with) if chosen == "glm" else _flexible(chosen, settings.by)

    return Learners(
        outcome=learner("outcome", settings.outcome_model, exposure),
        exposure=learner("exposure", settings.exposure_model),
        dose=learner("dose", settings.exposure_model),
        observed=learner("observed"),
        joint=settings.learner_for("outcome") == "glm",
        outcome_as_number=learner("dose")
        if hasattr(settings.learner_for("outcome"), "predict_proba")
        else None,
    )


def _flexible(chosen: Any, by: str | None) -> Learner:
    from survtmle_spark.learners.adapters import from_estimator, self_tuning
    from survtmle_spark.learners.boost import fit_boost
    from survtmle_spark.learners.stack import fit_stack
    from survtmle_spark.learners.subgroups import by_subgroup, evened

    if not isinstance(chosen, str):
        # A user's estimator may not cope with a subgroup's few rows, so it is fitted on all of them only.
        return evened(from_estimator(chosen), by) if by else from_estimator(chosen)
    learner = self_tuning(fit_stack if chosen == "auto" else fit_boost)
    return by_subgroup(evened(learner, by), by) if by else learner
