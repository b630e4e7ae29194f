"""A censored time as a response that the rest of the job can treat as any other outcome.

Two models give each row a score: its hazard of censoring, and its hazard of the event. Rows of one arm that
are alike in both form a cell, which gets its own Kaplan-Meier estimate. If either score is right, censoring
says nothing of the outcome within a fine cell, so the result is doubly robust.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from survtmle_spark.learners.base import CrossFit
from survtmle_spark.learners.features import Features, unused_name
from survtmle_spark.nuisance.kaplan_meier import RiskSets
from survtmle_spark.nuisance.responses import Coded, ForEngines, Response, Training
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array, logit, row_groups
from survtmle_spark.numeric.ops import NUMPY, Ops, Values, balanced_sum
from survtmle_spark.sampling.drawing import Sample
from survtmle_spark.table.coding import Coding

_PERIODS = 4  # into which follow-up is cut, to fit the hazards
_CELLS_PER_ROOT_ROW = 0.5  # Cells grow in number and in size together, so that neither leaves a bias.
_LEAST_CELL_ROWS = 40
_LEAST_SUBGROUP_ROWS, _LEAST_SUBGROUP_SHARE = 300, 0.05  # of an arm, for a subgroup to have its own cells
# The engines' approximation needs many rows for each step of time, or it would fit the sample's noise.
_MOST_STEPS, _ROWS_PER_STEP, _PRIOR_ROWS = 64, 500, 20


@dataclass(frozen=True, eq=False)
class FollowUp:
    """A time and how it ended. The responses of all horizons share its models."""

    time: Coding
    event: Coding
    end: float  # the last horizon
    _scores: dict[Training, _Scores] = field(default_factory=dict)

    def of_rows(self, coded: Coded) -> tuple[Values, Values]:
        """Each row's time and the code of its ending."""
        return coded[self.time.measure.name], coded[self.event.measure.name] + self.event.measure.reference

    def in_frame(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        return self.time.on(frame), self.event.on(frame) + self.event.measure.reference

    def scores(self, training: Training) -> _Scores:
        if training not in self._scores:
            time, code = self.in_frame(training.sample.frame)
            hazards = [_fit_hazard(training, time, code, kind, self.end) for kind in (0, 1)]
            self._scores[training] = _Scores(self, training, hazards)
        return self._scores[training]


@dataclass(frozen=True, eq=False)
class _Scores:
    follow_up: FollowUp
    training: Training
    hazards: Sequence[CrossFit | None]  # of censoring and of the event
    _sets: dict[int, tuple[Sample, RiskSets, RiskSets]] = field(default_factory=dict)

    def risk_sets(self, sample: Sample) -> tuple[RiskSets, RiskSets]:
        """Those of each arm in each subgroup, and those of the fine cells. The fitted rows come first."""
        if id(sample) not in self._sets:
            time, code = self.follow_up.in_frame(sample.frame)
            sets = (RiskSets.of(time, code == 0, sample.design.weight, each) for each in self._cells(sample))
            self._sets[id(sample)] = sample, next(sets), next(sets)
        return self._sets[id(sample)][1:]

    def _cells(self, sample: Sample) -> tuple[Array, Array]:
        training, fitted = self.training, self.training.trainer.problem
        a = training.coding.on(sample.frame)
        x = training.exposure.as_feature(training.encoder.encode(sample.frame), a)
        coarse = fine = arm = row_groups(np.argmax(training.exposure.in_arms(a), axis=0))
        if training.by:
            coarse = fine = row_groups(arm, subgroup := sample.frame[training.by].factorize()[0] + 1)
            # A small subgroup has room for too few cells to adjust for the other covariates, and such errors
            # add up in everyone's estimate. So those share their cells, where the scores tell them apart.
            least = np.maximum(_LEAST_SUBGROUP_ROWS, _LEAST_SUBGROUP_SHARE * np.bincount(arm))[arm]
            if _scores_differ(training, beside=training.by):
                fine = row_groups(arm, subgroup * (np.bincount(coarse)[coarse] >= least))
        fold = np.append(fitted.fold, np.arange(len(a) - len(fitted.fold)) % fitted.folds)
        # One model scores a row early and late in the follow-up, since covariates may act at either end.
        early, late = (_in_period(x, np.full(len(a), period)) for period in (0, _PERIODS - 2))
        scores = [
            logit(fit.predict(early, fold)) + logit(fit.predict(late, fold)) for fit in self.hazards if fit
        ]
        return coarse, _banded(fine, scores)


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredResponse(Response):
    """1{the event by the horizon} or min(T, horizon). `of_row` gives it as if nothing were censored."""

    follow_up: FollowUp
    horizon: float
    scores: _Scores | None = None

    def learnt(self, training: Training) -> Response:
        return replace(self, scores=self.follow_up.scores(training))

    def values_on(self, sample: Sample) -> Array:
        assert self.scores is not None
        (coarse, fine), seen = self.scores.risk_sets(sample), super().values_on(sample)
        # Where a cell runs out of rows, its arm's estimate serves. Where that does too, the curve stays flat.
        endless = {**self.coded(sample.frame), self.follow_up.time.measure.name: np.full(len(seen), np.inf)}
        of_arm = coarse.free_of_censoring(seen, self.horizon, self.of_row(endless, NUMPY))[1]
        return fine.free_of_censoring(seen, self.horizon, of_arm)[0]

    def for_engines(self, sample: Sample, rows: Rows) -> ForEngines:
        """The correction for censoring is a line in the outcome regression, by arm, ending and time."""
        steps = int(np.clip(len(sample.frame) // (_ROWS_PER_STEP * len(rows.arms)), 1, _MOST_STEPS))
        per_arm = 3 * (steps + 2)
        size = per_arm * len(rows.arms)

        def position(coded: Coded, rows: Rows, ops: Ops) -> Values:
            time, code = self.follow_up.of_rows(coded)
            step = ops.call("ceil", ops.clip(time / self.horizon, 0.0, 1.0) * steps)
            outlasted = (time > self.horizon) | ((time == self.horizon) & (code == 0))
            ending = ops.where(outlasted, 3.0, ops.clip(code, 0.0, 2.0))
            arm = balanced_sum([ops.where(each.has, float(at), 0.0) for at, each in enumerate(rows.arms)])
            return ops.index(arm * per_arm + 3 * step + ending, size)

        at, q = position(self.coded(sample.frame), rows, NUMPY), rows.own_q()
        correction = rows.outcome - super().values_on(sample)

        def means(values: Array) -> Array:
            mass = np.maximum(np.bincount(at, rows.weight, size), 1e-300)
            return np.bincount(at, rows.weight * values, size) / mass

        # The slope of a step with few rows is shrunk to 0.
        centred, prior = q - means(q)[at], q.var() * _PRIOR_ROWS / np.maximum(np.bincount(at, None, size), 1)
        slope = means(centred * correction) / (means(centred**2) + prior + (1e-9 * self.range[1]) ** 2)
        intercept = means(correction) - slope * means(q)

        def corrected(coded: Coded, rows: Rows, ops: Ops) -> Values:
            index = position(coded, rows, ops)
            return rows.outcome + ops.pick(index, intercept) + ops.pick(index, slope) * rows.own_q(ops)

        return corrected


def _banded(group: Array, scores: Sequence[Array]) -> Array:
    """Each group cut into cells of equal size, by each of the scores in turn."""
    size = np.bincount(group)[group]
    cells = np.minimum(_CELLS_PER_ROOT_ROW * np.sqrt(size), size / _LEAST_CELL_ROWS)
    # One cell would not adjust at all, which is worse than two small ones.
    cells = np.maximum(cells, 1 + (size >= _LEAST_CELL_ROWS))
    for at, score in enumerate(scores):
        bands = np.ceil(np.maximum(np.round(cells), 1) ** (1 / (len(scores) - at)))
        share = pd.Series(score).groupby(group).rank(pct=True).to_numpy()
        group, cells = row_groups(group, np.ceil(share * bands)), cells / bands
    return group


def _fit_hazard(training: Training, time: Array, code: Array, kind: int, end: float) -> CrossFit | None:
    """A discrete hazard of this kind of ending, on a row for each period that a row begins.

    It is None where rows of one arm cannot differ in their score.
    """
    problem, ends = training.trainer.problem, (code == kind) & (time < end)
    if not ends.any() or not _scores_differ(training):
        return None
    edges = np.quantile(time[time < end], np.arange(1, _PERIODS) / _PERIODS)
    last = np.searchsorted(edges, np.minimum(time, end))
    # A period that ends in another way is left out, so that this score does not take up the other hazard.
    rows, period = np.nonzero(np.arange(_PERIODS) < (last + (ends | (time >= end)))[:, None])
    longer = replace(training.trainer, problem=problem.take(rows))
    x = _in_period(training.exposure.as_feature(longer.problem.x, longer.problem.exposure), period)
    return longer.fit(longer.learners.observed, x, (ends[rows] & (period == last[rows])) * 1.0, None, True)


def _scores_differ(training: Training, beside: str | None = None) -> bool:
    """Whether rows of one arm can differ in what the hazards see, beside this column."""
    covariates = set(training.trainer.problem.x.informative) - {beside}
    return bool(covariates) or training.exposure.kind not in ("two", "levels")


def _in_period(x: Features, period: Array) -> Features:
    return x.with_column(unused_name("period", set(x.columns)), period.astype(float))
