"""Covariates as the learners see them: numbers without gaps, and categories as integer codes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from survtmle_spark.learners.cycles import Cycle
from survtmle_spark.numeric.arrays import Array, codes_of, independent_columns
from survtmle_spark.numeric.ops import NUMPY, Ops, Values


@dataclass(frozen=True)
class Features:
    """Columns by name. A name in `levels` is a category and holds indices into its levels."""

    columns: Mapping[str, Values]
    levels: Mapping[str, tuple[str | None, ...]]
    size: int
    informative: tuple[str, ...]  # the names that are neither constant nor implied by earlier ones

    @property
    def numeric(self) -> list[str]:
        return [name for name in self.informative if name not in self.levels]

    @property
    def categorical(self) -> list[str]:
        return [name for name in self.informative if name in self.levels]

    def matrix(self, names: list[str]) -> Array:
        out = np.empty((self.size, len(names)))
        for position, name in enumerate(names):
            out[:, position] = self.columns[name]
        return out

    def take(self, rows: Array) -> Features:
        """The rows at these positions."""
        return replace(self, columns={name: at[rows] for name, at in self.columns.items()}, size=len(rows))

    def with_column(self, name: str, values: Values, levels: tuple[str, ...] = ()) -> Features:
        """A number, or with `levels` a category."""
        return Features(
            {**self.columns, name: values},
            {**self.levels, name: levels} if levels else self.levels,
            self.size,
            tuple(dict.fromkeys((*self.informative, name))),
        )


@dataclass(frozen=True)
class Encoder:
    """What the sample taught about each covariate, so that any other row is coded the same way."""

    fills: Mapping[str, float]  # by numeric covariate, the value that replaces a missing one
    ranges: Mapping[str, tuple[float, float]]
    indicators: Mapping[str, str]  # the name of the "was missing" column, where the sample has gaps
    levels: Mapping[str, tuple[str | None, ...]]  # the commonest first; None is the missing level
    informative: tuple[str, ...] = field(default=())
    cycles: Mapping[str, Cycle] = field(default_factory=dict)  # of the time covariates, by their own names

    @property
    def covariates(self) -> list[str]:
        return [*self.fills, *self.levels]

    def features(self, numbers: Mapping[str, Values], codes: Mapping[str, Values], ops: Ops) -> Features:
        """Codes are negative for levels that the sample lacks, which then count as the commonest."""
        columns = {name: ops.where(codes[name] < 0, 0, codes[name]) for name in self.levels}
        for name, fill in self.fills.items():
            columns[name] = ops.fill(numbers[name], fill)
            if name in self.indicators:
                columns[self.indicators[name]] = ops.where(ops.is_missing(numbers[name]), 1.0, 0.0)
        columns |= {name: each.code(columns[each.column], ops) for name, each in self.cycles.items()}
        levels = {**self.levels, **{name: each.levels for name, each in self.cycles.items()}}
        return Features(columns, levels, 0, self.informative)

    def made_from(self, covariate: str) -> set[str]:
        """The features that come from one covariate: itself, its "was missing" column and its cycles."""
        cycles = (name for name, each in self.cycles.items() if each.column == covariate)
        return {covariate, self.indicators.get(covariate, covariate), *cycles}

    def split(self, frame: pd.DataFrame) -> tuple[dict[str, Array], dict[str, Array]]:
        """A frame's numeric covariates, and the codes of its categorical ones."""
        numbers = {name: frame[name].to_numpy(float) for name in self.fills}
        return numbers, {name: codes_of(frame[name], levels) for name, levels in self.levels.items()}

    def unseen(self, frame: pd.DataFrame) -> Array:
        """Whether any of a row's covariates has a category, or a size, that the sample never saw."""
        (numbers, codes), found = self.split(frame), np.zeros(len(frame), dtype=bool)
        for each in codes.values():
            found |= each < 0
        for name, (low, high) in self.ranges.items():
            found |= (numbers[name] < low) | (numbers[name] > high)
            found |= np.isnan(numbers[name]) & (name not in self.indicators)
        return found

    def encode(self, frame: pd.DataFrame) -> Features:
        return replace(self.features(*self.split(frame), NUMPY), size=len(frame))


def learn_encoder(frame: pd.DataFrame, weight: Array, cycles: Iterable[Cycle] = ()) -> Encoder:
    """Float columns are numbers, with NaN for missing; any other column holds text labels."""
    fills, ranges, indicators, levels = {}, {}, {}, {}
    for name in frame.columns:
        if frame[name].dtype.kind != "f":
            levels[name] = _levels(frame[name], weight)
            continue
        values = frame[name].to_numpy()
        present = ~np.isnan(values)
        known = values[present] if present.any() else np.zeros(1)
        fills[name], ranges[name] = float(np.median(known)), (float(known.min()), float(known.max()))
        if not present.all():
            indicators[name] = unused_name(f"{name} is missing", set(frame.columns))
    named = {
        unused_name(f"{each.kind} of {each.column}", set(frame.columns)): each
        for each in cycles
        if each.column in fills
    }
    encoder = Encoder(fills, ranges, indicators, levels, cycles=named)
    return replace(encoder, informative=_informative(encoder.encode(frame)))


def unused_name(wanted: str, taken: set[str]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted


def _levels(labels: pd.Series, weight: Array) -> tuple[str | None, ...]:
    codes, found = pd.factorize(labels)
    names = [None, *map(str, found)]
    # Rounded, so that rescaling the weights cannot reorder levels that are tied.
    share = np.round(np.bincount(codes + 1, weight, len(names)) / weight.sum(), 12)
    order = sorted(np.unique(codes + 1), key=lambda index: (-share[index], names[index] or ""))
    return tuple(names[index] for index in order)


def _informative(features: Features) -> tuple[str, ...]:
    numeric = [
        name for name, at in features.columns.items() if name not in features.levels and np.ptp(at) > 0
    ]
    centred = features.matrix(numeric)
    centred -= centred.mean(axis=0)
    kept = [numeric[index] for index in independent_columns(centred.T @ centred)]
    partitions = set()
    for name, levels in features.levels.items():
        partition = pd.factorize(features.columns[name])[0].tobytes()
        if len(levels) > 1 and partition not in partitions:
            partitions.add(partition)
            kept.append(name)
    return tuple(kept)
