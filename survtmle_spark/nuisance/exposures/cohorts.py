"""An exposure that starts at different times in a panel. It is coded as the cohort's rank, and never as 0.

There is a propensity score for each cohort, and a regression of each period's change among that period's
controls. The regression of a longer change is the sum of those, so the fits grow only as the periods do.
The two arms, which the checks compare, are the units that become exposed and those that never do.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survtmle_spark.learners.base import CrossFit, Model
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.exposures.base import (
    ExposureKind,
    ModelRole,
    Prediction,
    Regression,
    Trainer,
    outcome_regression,
    unscaled,
)
from survtmle_spark.nuisance.problem import Bounds, Learners, Problem
from survtmle_spark.nuisance.rows import Arm, Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Ops, Values


class Comparison(NamedTuple):
    """One cohort against its controls in one period, as every unit sees it."""

    start: int
    period: int
    in_cohort: Values
    odds: Values  # of being in the cohort rather than a control. It is 0 unless the unit is a control.
    residual: Values  # the change since the period before the start, less its regression


@dataclass(frozen=True)
class Cohorts:
    name: str
    labels: tuple[str, ...]
    periods: tuple[str, ...]  # those that have controls
    starts: tuple[int, ...]  # each cohort's first exposed period, as an index, in rising order
    never_only: bool
    kind: ExposureKind = "cohorts"

    @property
    def predicted_outcomes(self) -> int:
        return len(self.labels) + len(self.periods)

    def in_arms(self, exposure: Values) -> list[Values]:
        return [exposure == 0, exposure != 0]

    @property
    def times_since(self) -> list[int]:
        """The periods since its start at which some cohort is seen. All are compared with −1."""
        return [each for each in range(-self.starts[-1], len(self.periods) - self.starts[0]) if each != -1]

    def is_seen(self, exposure: Values, since: int) -> Values:
        """Whether a unit becomes exposed, and the panel has the period that is this long after its start."""
        first, last = (bisect_right(self.starts, each - since) for each in (-1, len(self.periods) - 1))
        return (exposure > first) & (exposure <= last)

    def is_control(self, exposure: Values, period: int) -> Values:
        started = len(self.starts) if self.never_only else bisect_right(self.starts, period)
        return (exposure == 0) | (exposure > started)

    def as_feature(self, x: Features, exposure: Array) -> Features:
        return x.with_column(self.name, (exposure != 0) * 1.0)

    def regressions(
        self, problem: Problem, learners: Learners, fits: Mapping[ModelRole, CrossFit]
    ) -> dict[ModelRole, Regression]:
        a, y, found = problem.exposure, problem.beside, {}
        learner = learners.outcome_as_number or learners.outcome
        x = self._unexposed(problem.x)
        for at in range(1, len(self.periods)):
            change = replace(problem, outcome=y[f"y{at}"] - y[f"y{at - 1}"])
            found[self._role("outcome", at)] = outcome_regression(change, learner, x, self.is_control(a, at))
        for rank, start in enumerate(self.starts, 1):
            inside = np.where((a == rank) | self.is_control(a, start), a == rank, np.nan)
            found[self._role("exposure", start)] = Regression(learners.exposure, problem.x, inside, True)
        return found

    def fit(self, trainer: Trainer) -> dict[ModelRole, CrossFit]:
        return trainer.fit_each(self.regressions(trainer.problem, trainer.learners, {}))

    def predict(self, models: Mapping[ModelRole, Model], problem: Problem) -> dict[str, Prediction]:
        """`trend3` is the change from the first period to period 3 that the controls lead one to expect."""
        x, trend, found = self._unexposed(problem.x), np.zeros(problem.x.size), {}
        for at in range(1, len(self.periods)):
            trend = trend + unscaled(models[self._role("outcome", at)].predict(x), problem)
            found[f"trend{at}"] = Prediction(trend)
        for start in self.starts:
            found[f"g{start}"] = Prediction(models[self._role("exposure", start)].predict(problem.x), "logit")
        return found

    def arms(
        self, exposure: Values, predicted: Mapping[str, Values], bounds: Bounds, ops: Ops
    ) -> tuple[tuple[Arm, ...], dict[str, Values]]:
        """`more` has the trends, and as `p3` the probability of being in the cohort of period 3."""
        g = {f"p{start}": ops.clip(predicted[f"g{start}"], 0.0, 1 - 1e-9) for start in self.starts}
        if self.never_only:
            odds = ops.settle({name: each / (1 - each) for name, each in g.items()})
            never = ops.settle({"never": 1 / (1 + ops.add_up(odds.values()))})["never"]
            shares = {name: each * never for name, each in odds.items()}
        else:  # Each score is then a hazard: the chance of starting, among the units that have not yet.
            shares, never = {}, 1.0
            for name, each in g.items():
                shares[name], never = each * never, (1 - each) * never
        trends = {name: each for name, each in predicted.items() if name.startswith("trend")}
        q, bounded = ops.add_up(trends.values()) / len(trends), ops.clip(never, bounds.arms[0], 1 - 1e-12)
        arms = Arm(exposure == 0, q, bounded, never), Arm(exposure != 0, q, 1 - bounded, 1 - never)
        return arms, {**trends, **ops.settle(shares), "trend0": 0.0, "bounds": bounds, "cohorts": self}

    def comparisons(self, rows: Rows, ops: Ops) -> Iterator[Comparison]:
        """One for each cohort and each period but the one before its start."""
        more, periods = rows.more, range(len(self.periods))
        residuals = ops.settle({str(at): more[f"y{at}"] - more[f"trend{at}"] for at in periods})
        weights, chance = {}, rows.arms[0].unbounded_g  # of being a control
        for at in reversed(periods):
            weight = 1 / ops.clip(chance, more["bounds"].arms[0], 1.0)
            weights[str(at)] = ops.where(self.is_control(rows.exposure, at), weight, 0.0)
            chance = chance + more[f"p{at}"] if at in self.starts and not self.never_only else chance
        weights = ops.settle(weights)
        for rank, start in enumerate(self.starts, 1):
            in_cohort, before = ops.where(rows.exposure == rank, 1.0, 0.0), residuals[str(start - 1)]
            for at in (at for at in periods if at != start - 1):
                odds = more[f"p{start}"] * weights[str(max(at, start))]
                yield Comparison(start, at, in_cohort, odds, residuals[str(at)] - before)

    def _unexposed(self, x: Features) -> Features:
        """An outcome's formula may name the exposure, which is 0 on every row that it sees here."""
        return replace(x, columns={**x.columns, self.name: np.zeros(x.size)})

    def _role(self, target: str, period: int) -> ModelRole:
        return ModelRole(f"{target}, {self.periods[period]}", target, self.periods[period])
