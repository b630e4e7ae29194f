"""A response is what an outcome regression is fitted to: a column, or a number made from several."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from survtmle_spark.learners.base import fit_mean
from survtmle_spark.learners.features import Encoder
from survtmle_spark.nuisance.exposures.base import Exposure, Trainer
from survtmle_spark.nuisance.models import Evaluation, Models
from survtmle_spark.nuisance.problem import bounds_for
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY, Ops, Values
from survtmle_spark.sampling.drawing import Sample
from survtmle_spark.table.coding import Coding

UNCORRECTED = "uncorrected"  # the key in `Rows.more` of a response as it was seen, before any correction
Coded = Mapping[str, Values]  # the exposures and outcomes as numbers, by column
ForEngines = Callable[[Coded, Rows, Ops], Values]  # The rows have what `of_row` gave as their outcome.


@dataclass(frozen=True, eq=False)
class Training:
    """The fitted sample, for a response that needs models of its own."""

    exposure: Exposure
    coding: Coding  # of the exposure's column
    encoder: Encoder
    sample: Sample
    by: str | None
    trainer: Trainer  # It has the exposure's values and the folds, and the exposure in the outcome's place.

    @cached_property
    def inverse_propensity(self) -> Array:
        """Each row's weight in its own arm. The exposure must have arms."""
        problem = self.trainer.problem
        no_outcome = replace(self.trainer, learners=replace(self.trainer.learners, outcome=fit_mean))
        models = Models(self.exposure, self.exposure.fit(no_outcome))
        bounds = bounds_for(self.exposure.in_arms(problem.exposure), problem.weight, problem.count)
        arms = Evaluation(models, problem, bounds, models.predict(problem)).rows.arms
        return np.sum([arm.has / arm.g for arm in arms], axis=0)


@dataclass(frozen=True, eq=False)
class Response:
    name: str  # It keys the fits, so estimands that name the same response share its models.
    columns: tuple[Coding, ...]  # that it is made from
    of_row: Callable[[Coded, Ops], Values]  # It is missing where the response is unknown.
    range: tuple[float, float]  # in the whole table
    binary: bool = False
    # Further values of each row that an estimand needs. They are found in `Rows.more`.
    beside: Callable[[Coded, Ops], Mapping[str, Values]] = lambda coded, ops: {}

    @staticmethod
    def of(column: Coding) -> Response:
        name = column.measure.name
        return Response(name, (column,), lambda coded, ops: coded[name], column.whole_range, column.binary)

    def coded(self, frame: pd.DataFrame) -> Coded:
        return {each.measure.name: each.on(frame) for each in self.columns}

    def on(self, frame: pd.DataFrame) -> Array:
        """As its formula gives it, with nothing learnt."""
        return np.asarray(self.of_row(self.coded(frame), NUMPY), dtype=float)

    def values_on(self, sample: Sample) -> Array:
        return self.on(sample.frame)

    def learnt(self, training: Training) -> Response:
        """The response that is to be fitted. Most are known before any row is seen, and learn nothing."""
        return self

    def for_engines(self, sample: Sample, rows: Rows) -> ForEngines:
        """Its formula for the pass over the table. It need only be near its values on these rows."""
        return lambda coded, rows, ops: rows.outcome


def over_periods(name: str, columns: Sequence[Coding]) -> Response:
    """A panel's outcome. As one number for the checks, it is the mean change since the first period."""
    names = [each.measure.name for each in columns]
    span = float(np.ptp([each.range for each in columns])) or 1.0

    def mean_change(coded: Coded, ops: Ops) -> Values:
        return ops.add_up(coded[each] for each in names[1:]) / (len(names) - 1) - coded[names[0]]

    def by_period(coded: Coded, ops: Ops) -> dict[str, Values]:
        return {f"y{at}": coded[each] for at, each in enumerate(names)}

    return Response(name, tuple(columns), mean_change, (-span, span), beside=by_period)
