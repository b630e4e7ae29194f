"""What the user asks of the nuisance models, and the learners that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from survtmle_spark.learners.base import Learner
from survtmle_spark.learners.glm import glm
from survtmle_spark.nuisance.problem import Learners


@dataclass(frozen=True)
class LearnerChoice:
    """For each model `auto`, `glm`, `boost` or a scikit-learn estimator."""

    by: str | None = None  # the column of subgroups, each of which must be fitted well
    outcome: Any = "auto"
    exposure: Any = "auto"
    dose: Any = "auto"
    observed: Any = "auto"
    outcome_formula: str | None = None
    exposure_formula: str | None = None

    @property
    def only_glm(self) -> bool:
        return bool(self.outcome == self.exposure == "glm")

    @property
    def is_default(self) -> bool:
        return self == LearnerChoice(self.by)

    def learners(self, exposure: str) -> Learners:
        def learner(chosen: Any, formula: str | None = None, crossed_with: str | None = None) -> Learner:
            return glm(formula, crossed_with) if chosen == "glm" else _flexible(chosen, self.by)

        return Learners(
            outcome=learner(self.outcome, self.outcome_formula, exposure),
            exposure=learner(self.exposure, self.exposure_formula),
            dose=learner(self.dose, self.exposure_formula),
            observed=learner(self.observed),
            joint=self.outcome == "glm",
            outcome_as_number=learner(self.dose) if hasattr(self.outcome, "predict_proba") else None,
        )


@dataclass(frozen=True)
class FitOptions:
    choice: LearnerChoice
    n: int
    folds: int
    free_folds: bool  # whether the job may choose another number of them
    may_repeat: bool  # whether it may cross-fit a small table several times
    seed: int
    propensity: float | str | Mapping[str, float] | None  # if it is known: a number, a column or shares
    least_propensity: float | None  # a fixed bound, in place of one that falls with the sample's size
    whole_clusters: bool  # whether a fold may hold out each cluster whole
    max_categories: int
    # These ask for the comparison fits from which the bias margin is measured.
    against_quarter: bool
    against_default: bool


def _flexible(chosen: Any, by: str | None) -> Learner:
    from survtmle_spark.learners.adapters import from_estimator
    from survtmle_spark.learners.boost import fit_boost
    from survtmle_spark.learners.stack import fit_stack
    from survtmle_spark.learners.subgroups import by_subgroup, evened
    from survtmle_spark.learners.tuning import keeping_level_effects, self_tuning

    if not isinstance(chosen, str):
        # A user's estimator may not cope with a subgroup's few rows, so it is fitted on all of them only.
        return evened(from_estimator(chosen), by) if by else from_estimator(chosen)
    learner = self_tuning(keeping_level_effects(fit_stack if chosen == "auto" else fit_boost))
    return by_subgroup(evened(learner, by), by) if by else learner
