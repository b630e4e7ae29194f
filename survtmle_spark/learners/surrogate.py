"""A surrogate for a fitted model: a sum of lookups in small tables, which any engine can evaluate.

The difference estimator corrects for a surrogate's errors on the evaluation sample, so they add variance but
no bias.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from survtmle_spark.learners.features import Features
from survtmle_spark.learners.lookups import STEPS, Projection, Stepped, Surrogate, fit_lookups
from survtmle_spark.learners.projections import find_projections
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY, Ops, Values

_SKEWED = 50  # a column whose range is this many times its interquartile range gets a logarithmic grid
_GOOD_ENOUGH = 0.01  # of the target's variance left unexplained
_NEGLIGIBLE = 5e-4  # likewise
_SLIGHTLY = 0.1  # of the variance that is left unexplained in any case


@dataclass(frozen=True)
class Grid:
    """Equal steps over a numeric column's range, or over that of its signed logarithm about its median."""

    low: float
    high: float
    middle: float = 0.0
    unit: float = 0.0  # the distance from `middle` within which the logarithm is nearly linear; 0 for none

    @staticmethod
    def over(values: Array) -> Grid:
        low, lower, middle, upper, high = map(float, np.quantile(values, [0, 0.25, 0.5, 0.75, 1]))
        if high - low > _SKEWED * (upper - lower) > 0:
            low, high = map(
                float, Grid(0, 0, middle, upper - lower)._transformed(np.array([low, high]), NUMPY)
            )
            return Grid(low, high, middle, upper - lower)
        return Grid(low, high if high > low else low + 1)

    def index(self, values: Values, ops: Ops) -> Values:
        return ops.index(
            (self._transformed(values, ops) - self.low) * (STEPS / (self.high - self.low)), STEPS
        )

    def _transformed(self, values: Values, ops: Ops) -> Values:
        if not self.unit:
            return values
        size = ops.call("log1p", ops.call("abs", values - self.middle) / self.unit)
        return ops.where(values < self.middle, -size, size)


def grids_for(x: Features) -> dict[str, Grid]:
    return {name: Grid.over(x.columns[name]) for name in x.numeric}


def indices_of(x: Features, grids: Mapping[str, Grid], names: Sequence[str], ops: Ops) -> dict[str, Values]:
    """Each row's place in these columns' tables: a number's step on its grid, or a category's code."""
    return ops.settle(
        {
            name: grids[name].index(x.columns[name], ops) if name in grids else x.columns[name]
            for name in names
        }
    )


def stepped_columns(x: Features, grids: Mapping[str, Grid]) -> dict[str, Stepped]:
    return {
        name: Stepped(index, STEPS if name in grids else len(x.levels[name]), name in grids)
        for name, index in indices_of(x, grids, x.informative, NUMPY).items()
    }


def fit_surrogate(x: Features, grids: Mapping[str, Grid], target: Array) -> Surrogate:
    """`target` holds the model's predictions for the rows of `x`."""
    if not np.ptp(target):
        return Surrogate(float(target[0]), [])
    columns = stepped_columns(x, grids)
    projections, paired = find_projections(columns, target)
    fits = [_fitted(columns, target, projections, paired)]
    if projections and fits[0][1] > _GOOD_ENOUGH * target.var():  # they can blur a rule with sharp edges
        fits.append(_fitted(columns, target, {}, paired))
    return min(fits, key=lambda each: each[1])[0]


def _fitted(
    columns: dict[str, Stepped], target: Array, projections: Mapping[str, Projection], paired: set[str]
) -> tuple[Surrogate, float]:
    """Also returns the variance that it leaves unexplained."""
    indices, ones = {name: each.index for name, each in columns.items()}, np.ones(len(target))
    indices |= {name: each.index(indices, NUMPY) for name, each in projections.items()}
    # The projections go first, so that each takes what would otherwise need a curve for all of its columns.
    columns = {name: Stepped(indices[name], STEPS, True) for name in projections} | columns
    model = fit_lookups(columns, target, ones, ones, favoured=paired, negligible=_NEGLIGIBLE * target.var())
    # Every term costs time on every row of the table, so the smallest go while the loss is negligible.
    spare = _NEGLIGIBLE * target.var() + _SLIGHTLY * np.var(target - model.predict(indices, NUMPY))
    sizes = np.array([Surrogate(0.0, [term]).predict(indices, NUMPY).var() for term in model.terms])
    terms = [
        term for term, size in zip(model.terms, sizes, strict=True) if sizes[sizes <= size].sum() > spare
    ]
    left = target - Surrogate(0.0, terms).predict(indices, NUMPY)
    used = {each.name: projections[each.name] for term in terms for each in term if each.name in projections}
    return Surrogate(float(left.mean()), terms, used), float(left.var())
