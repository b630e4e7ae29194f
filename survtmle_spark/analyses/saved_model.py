"""An effect model as plain data. These classes are the format of its file, which docs/effect-model.md gives.

Each axis gives a row a position. An arm's effect is a constant, plus products of values that are looked up at
those positions. Stored models must keep their predictions, so no field may change its meaning.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from survtmle_spark.learners.cycles import step_in_cycle
from survtmle_spark.learners.features import Encoder, unused_name
from survtmle_spark.learners.lookups import STEPS, Lookup, Projection, Surrogate
from survtmle_spark.learners.surrogate import Grid
from survtmle_spark.nuisance.fitting import NuisanceFit
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Ops, Values
from survtmle_spark.table.plan import Plan

Level = str | bool | int | float  # a value of the exposure, in its column's own type
_AS_LEVEL: dict[str, Any] = {"boolean": lambda label: label == "1", "integer": int, "float": float}


@dataclass(frozen=True)
class Derivation:
    name: str
    expression: str


@dataclass(frozen=True)
class NumberColumn:
    kind: Literal["number"]
    name: str
    type: str
    low: float  # in the fitted rows
    high: float
    fill: float  # It takes the place of a missing value.
    had_missing: bool


@dataclass(frozen=True)
class CategoryColumn:
    kind: Literal["category"]
    name: str
    type: str
    categories: list[str | None]  # the commonest first. None is the missing value


@dataclass(frozen=True)
class Factor:
    axis: int
    values: list[float]  # by position


@dataclass(frozen=True)
class SumOfProducts:
    constant: float
    terms: list[list[Factor]]

    def at(self, positions: Mapping[str, Values], ops: Ops) -> Values:
        terms = [tuple(Lookup(str(each.axis), np.array(each.values)) for each in term) for term in self.terms]
        return Surrogate(self.constant, terms).predict(positions, ops)


@dataclass(frozen=True)
class ColumnAxis:
    """A category's index, or whether a number is missing."""

    kind: Literal["category", "missing"]
    column: str


@dataclass(frozen=True)
class StepsAxis:
    kind: Literal["steps"]
    column: str
    low: float
    high: float
    middle: float
    unit: float


@dataclass(frozen=True)
class CycleAxis:
    kind: Literal["cycle"]
    column: str
    step: float
    size: int


@dataclass(frozen=True)
class SumAxis:
    kind: Literal["sum"]
    of: SumOfProducts  # over axes of the other kinds


@dataclass(frozen=True)
class SavedArm:
    level: Level
    column: str  # of the predictions
    cost: float
    effect: SumOfProducts  # against the reference


@dataclass(frozen=True)
class SavedModel:
    exposure: str
    outcome: str
    reference: Level
    id: list[str]
    derive: list[Derivation]
    columns: list[NumberColumn | CategoryColumn]
    axes: list[ColumnAxis | StepsAxis | CycleAxis | SumAxis]
    arms: list[SavedArm]

    def effects(
        self, numbers: Mapping[str, Values], codes: Mapping[str, Values], ops: Ops
    ) -> dict[str, Values]:
        """By each arm's column. A category that is not listed counts as the commonest."""
        fills = {each.name: each.fill for each in self.columns if each.kind == "number"}

        def position(axis: ColumnAxis | StepsAxis | CycleAxis) -> Values:
            if axis.kind == "category":
                return ops.where(codes[axis.column] < 0, 0, codes[axis.column])
            if isinstance(axis, ColumnAxis):
                return ops.index(ops.where(ops.is_missing(numbers[axis.column]), 1.0, 0.0), 2)
            values = ops.fill(numbers[axis.column], fills[axis.column])
            if axis.kind == "cycle":
                return step_in_cycle(values, axis.step, axis.size, ops)
            return Grid(axis.low, axis.high, axis.middle, axis.unit).index(values, ops)

        axes = {str(at): each for at, each in enumerate(self.axes)}
        positions = ops.settle({at: position(each) for at, each in axes.items() if each.kind != "sum"})
        sums = {at: each.of.at(positions, ops) for at, each in axes.items() if each.kind == "sum"}
        positions |= ops.settle({at: ops.index(each, STEPS) for at, each in sums.items()})
        return ops.settle({arm.column: arm.effect.at(positions, ops) for arm in self.arms})


def saved_model(
    plan: Plan, fit: NuisanceFit, grids: Mapping[str, Grid], models: Sequence[Surrogate], costs: Array
) -> SavedModel:
    """`models` and `costs` are by arm, the reference first. `derive` is left for the caller to fill in."""
    axes, encoder, (reference, *labels) = _Axes(fit.encoder, grids), fit.encoder, fit.exposure.labels
    names = ["effect"] if len(labels) == 1 else column_names("effect", labels)
    as_level = _AS_LEVEL.get(plan.kinds[fit.exposure.name], str)
    arms = [
        SavedArm(
            as_level(label), name, float(cost), axes.sum_of(model.intercept, model.terms, model.projections)
        )
        for label, name, cost, model in zip(labels, names, costs[1:], models[1:], strict=True)
    ]
    used = dict.fromkeys(each.column for each in axes.found if each.kind != "sum")
    columns = [_column(name, plan.kinds[name], encoder) for name in used]
    exposure, outcome = fit.exposure.name, fit.response.name
    return SavedModel(exposure, outcome, as_level(reference), list(plan.id), [], columns, axes.found, arms)


def _column(name: str, kind: str, encoder: Encoder) -> NumberColumn | CategoryColumn:
    if name in encoder.levels:
        return CategoryColumn("category", name, kind, list(encoder.levels[name]))
    low, high = encoder.ranges[name]
    return NumberColumn("number", name, kind, low, high, encoder.fills[name], name in encoder.indicators)


def column_names(prefix: str, labels: Iterable[str]) -> list[str]:
    """One for each label, which Spark and Delta accept, and which differ in more than their case."""
    names: list[str] = []
    for label in labels:
        names.append(unused_name(prefix + "_" + re.sub(r"\W+", "_", label.lower()).strip("_"), set(names)))
    return names


@dataclass(frozen=True)
class _Axes:
    """Restates fitted lookups as factors, and gathers the axes that they need."""

    encoder: Encoder
    grids: Mapping[str, Grid]
    found: list[ColumnAxis | StepsAxis | CycleAxis | SumAxis] = field(default_factory=list)

    def sum_of(
        self, constant: float, terms: Iterable[Sequence[Lookup]], projections: Mapping[str, Projection]
    ) -> SumOfProducts:
        return SumOfProducts(
            float(constant), [[self._factor(each, projections) for each in term] for term in terms]
        )

    def _factor(self, lookup: Lookup, projections: Mapping[str, Projection]) -> Factor:
        name, values, axis = lookup.name, lookup.table, self._axis(lookup.name, projections)
        if axis.kind == "missing":
            values = values[[0, -1]]
        elif axis.kind == "cycle":
            values = values[list(self.encoder.cycles[name].codes)]
        if axis not in self.found:
            self.found.append(axis)
        return Factor(self.found.index(axis), values.tolist())

    def _axis(
        self, name: str, projections: Mapping[str, Projection]
    ) -> ColumnAxis | StepsAxis | CycleAxis | SumAxis:
        if projection := projections.get(name):
            lines = [Lookup(each, slope * np.arange(STEPS)) for each, slope in projection.slopes.items()]
            return SumAxis(
                "sum",
                self.sum_of(projection.offset, ([each] for each in [*lines, *projection.categories]), {}),
            )
        if cycle := self.encoder.cycles.get(name):
            return CycleAxis("cycle", cycle.column, cycle.step, len(cycle.codes))
        for column, indicator in self.encoder.indicators.items():
            if name == indicator:
                return ColumnAxis("missing", column)
        if grid := self.grids.get(name):
            return StepsAxis("steps", name, grid.low, grid.high, grid.middle, grid.unit)
        return ColumnAxis("category", name)
