"""Axes with few, plain ticks. Logarithms are taken here, so that matplotlib typesets no powers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from survtmle_spark.report.digits import number
from survtmle_spark.report.text import clipped, wrapped

CHARACTER = 7.6  # the width of one in points, with room for a wide font
Label = Callable[[float], str]
_MOST_TICKS = 6
_NAME_WIDTH, _LONGEST_NAME = 22, 100  # in characters
_FARTHEST = 1e100  # a ratio's interval can run from 0 to infinity


@dataclass(frozen=True)
class Axis:
    """`low` and `high` are positions: the values themselves, or with `log` their logarithms."""

    low: float
    high: float
    title: str = ""
    label: Label | None = None  # writes a tick's value
    log: bool = False
    fixed: Mapping[float, str] | None = None  # ticks by position, in place of round numbers and a grid

    @classmethod
    def around(
        cls, values: Iterable[float], title: str = "", label: Label | None = None, log: bool = False
    ) -> Axis:
        places = cls(0, 1, log=log).at(list(values))
        places = places[np.isfinite(places)]
        low, high = (places.min(), places.max()) if len(places) else (0.0, 1.0)
        pad = 0.06 * (high - low) or 0.1 * abs(high) or 1.0
        return cls(low - pad, high + pad, title, label, log)

    @classmethod
    def of_shares(cls, high: float = 1.02, title: str = "") -> Axis:
        return cls(0, high, title, share_label)

    @classmethod
    def of_names(cls, names: Sequence[str]) -> Axis:
        """A vertical list, with the first name at the top at position 0, and the next at 1."""
        shown = ("\n".join(wrapped(clipped(each, _LONGEST_NAME), _NAME_WIDTH)) for each in names)
        return cls(len(names) - 0.5, -0.5, fixed=dict(enumerate(shown)))

    def at(self, values: Any) -> Any:
        values = np.asarray(values, dtype=float)
        return np.log10(values.clip(1 / _FARTHEST, _FARTHEST)) if self.log else values

    def ticks(self, most: int = _MOST_TICKS) -> tuple[list[float], list[str]]:
        """The positions and the labels."""
        from matplotlib.ticker import MaxNLocator

        if self.fixed is not None:
            return list(self.fixed), list(self.fixed.values())
        if self.log and self.high - self.low > 0.7:
            values = self._powers(most)
            return list(self.at(values)), [(self.label or "{:,g}".format)(each) for each in values]
        low, high = (10**self.low, 10**self.high) if self.log else (self.low, self.high)
        even = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
        values, step = [float(each) for each in even if low <= each <= high], float(even[1] - even[0])
        labels = [self.label(each) if self.label else number(each, 10 * step) for each in values]
        return list(self.at(values)), labels

    def ticks_across(self, width: float, margin: float) -> tuple[list[float], list[str]]:
        """As many ticks as fit side by side in this width, with `margin` to spare on the right."""
        per_unit = width / (self.high - self.low)
        for most in range(_MOST_TICKS, 0, -1):
            places, labels = self.ticks(most)
            apart = per_unit * min(np.diff(places), default=math.inf)
            if apart >= CHARACTER * (max(map(len, labels), default=0) + 1):
                break
        if places and CHARACTER * len(labels[-1]) / 2 > margin + per_unit * (self.high - places[-1]):
            return places[:-1], labels[:-1]  # the last label would run off the image
        return places, labels

    def _powers(self, most: int) -> list[float]:
        powers = range(math.floor(self.low), math.ceil(self.high) + 1)
        for leads in ((1, 2, 5), (1, 3), (1,)):
            every = [lead * 10.0**power for power in powers for lead in leads]
            values = [each for each in every if self.low <= math.log10(each) <= self.high]
            if len(values) <= most:
                return values
        return values[:: math.ceil(len(values) / most)]


def short_count(value: float) -> str:
    for size, letter in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g}{letter}"
    return f"{value:g}"


def share_label(value: float) -> str:
    return f"{100 * value:.6g}%"
