"""An exposure with a few values, usually two. It is coded as its level's index, and 0 is the reference."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from survtmle_spark.learners.base import CrossFit, Model
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.exposures.base import (
    OUTCOME,
    ExposureKind,
    ModelRole,
    Prediction,
    Regression,
    Trainer,
    outcome_regression,
    unscaled,
)
from survtmle_spark.nuisance.problem import Bounds, Learners, Problem
from survtmle_spark.nuisance.rows import Arm
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Ops, Values, balanced_sum


@dataclass(frozen=True)
class Levels:
    """Each level's propensity score is modelled against one base level's, as in a multinomial logit."""

    name: str
    labels: tuple[str, ...]
    base: int = 0
    known_shares: tuple[float, ...] | None = None  # the known propensity scores of an experiment

    @property
    def kind(self) -> ExposureKind:
        return "two" if len(self.labels) == 2 else "levels"

    @property
    def predicted_outcomes(self) -> int:
        return len(self.labels)

    def in_arms(self, exposure: Values) -> list[Values]:
        if len(self.labels) == 2:
            return [exposure == 0, exposure != 0]
        return [exposure == level for level in range(len(self.labels))]

    def as_feature(self, x: Features, exposure: Array) -> Features:
        if len(self.labels) == 2:
            return x.with_column(self.name, exposure)
        return x.with_column(self.name, exposure.astype(np.intp), self.labels)

    def regressions(
        self, problem: Problem, learners: Learners, fits: Mapping[ModelRole, CrossFit]
    ) -> dict[ModelRole, Regression]:
        x, a, inside = problem.x, problem.exposure, self.in_arms(problem.exposure)
        if learners.joint:
            found = {OUTCOME: outcome_regression(problem, learners.outcome, self.as_feature(x, a), True)}
        else:
            found = {
                self._outcome_role(arm): outcome_regression(
                    problem, learners.outcome, self._columns(x, arm, a), rows
                )
                for arm, rows in enumerate(inside)
            }
        if self.known_shares is None and problem.known_propensity is None:
            for arm in self._against_base:
                y = np.where(inside[arm] | inside[self.base], inside[arm], np.nan)
                found[self._propensity_role(arm)] = Regression(learners.exposure, x, y, True)
        return found

    def fit(self, trainer: Trainer) -> dict[ModelRole, CrossFit]:
        return trainer.fit_each(self.regressions(trainer.problem, trainer.learners, {}))

    def predict(self, models: Mapping[ModelRole, Model], problem: Problem) -> dict[str, Prediction]:
        predicted = {
            f"q{arm}": Prediction(self.regression(models, problem, arm, np.full(problem.x.size, float(arm))))
            for arm in range(len(self.labels))
        }
        return predicted | self._predict_propensities(models, problem)

    def regression(
        self, models: Mapping[ModelRole, Model], problem: Problem, arm: int, exposure: Array
    ) -> Array:
        """E[Y | A, W], at an exposure that lies in this arm."""
        if OUTCOME in models:
            return unscaled(models[OUTCOME].predict(self.as_feature(problem.x, exposure)), problem)
        return unscaled(
            models[self._outcome_role(arm)].predict(self._columns(problem.x, arm, exposure)), problem
        )

    def arms(
        self, exposure: Values, predicted: Mapping[str, Values], bounds: Bounds, ops: Ops
    ) -> tuple[tuple[Arm, ...], dict[str, Values]]:
        least = bounds.arms
        if len(self.labels) == 2:
            free, g = predicted["g1"], ops.clip(predicted["g1"], least[1], 1 - least[0])
            scores = [(1 - g, 1 - free), (g, free)]
        else:
            against = {arm: ops.clip(predicted[f"g{arm}"], 1e-12, 1 - 1e-12) for arm in self._against_base}
            odds = ops.settle({str(arm): each / (1 - each) for arm, each in against.items()})
            total = ops.settle({"all": 1 + balanced_sum(list(odds.values()))})["all"]
            shares = [odds.get(str(arm), 1.0) / total for arm in range(len(self.labels))]
            scores = [(ops.clip(each, low, 1.0), each) for each, low in zip(shares, least, strict=True)]
        pairs = enumerate(zip(self.in_arms(exposure), scores, strict=True))
        arms = tuple(Arm(has, predicted[f"q{arm}"], *score) for arm, (has, score) in pairs)
        return arms, {"mu": arms[1].g} if len(arms) == 2 else {}

    def _columns(self, x: Features, arm: int, exposure: Array) -> Features:
        """The columns of one arm's own outcome regression."""
        return x

    def _predict_propensities(
        self, models: Mapping[ModelRole, Model], problem: Problem
    ) -> dict[str, Prediction]:
        def propensity(arm: int) -> Array:
            if shares := self.known_shares:
                return np.full(problem.x.size, shares[arm] / (shares[arm] + shares[self.base]))
            known = problem.known_propensity
            return models[self._propensity_role(arm)].predict(problem.x) if known is None else known

        return {f"g{arm}": Prediction(propensity(arm), "logit") for arm in self._against_base}

    @property
    def _against_base(self) -> list[int]:
        return [arm for arm in range(len(self.labels)) if arm != self.base]

    def _outcome_role(self, arm: int) -> ModelRole:
        name = arm_name(self.labels, arm)
        return ModelRole(f"outcome, {name}", "outcome", name if len(self.labels) == 2 else self.labels[arm])

    def _propensity_role(self, arm: int) -> ModelRole:
        if len(self.labels) == 2:
            return ModelRole("exposure", "exposure")
        return ModelRole(f"exposure, {self.labels[arm]}", "exposure", self.labels[arm])


def arm_name(labels: tuple[str, ...], arm: int) -> str:
    """An arm as it reads in "the rows that are ..."."""
    if len(labels) == 1:
        return "here"
    return ("unexposed", "exposed")[arm] if len(labels) == 2 else f"at {labels[arm]}"
