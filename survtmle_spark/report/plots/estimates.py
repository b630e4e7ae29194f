"""Estimates with their intervals: side by side in a forest plot, and over time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timezone

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from survtmle_spark.report.blocks import Plot
from survtmle_spark.report.how_reached import gain
from survtmle_spark.report.plots.canvas import (
    BLUE,
    GREY,
    INK,
    MUTED,
    ORANGE,
    as_image,
    frame,
    listed,
    margin_for,
)
from survtmle_spark.report.plots.scales import Axis, share_label
from survtmle_spark.report.rows import Row, as_float
from survtmle_spark.report.tables import EstimateTable, grouped
from survtmle_spark.report.text import clipped

_AXES = {
    "difference": "difference in",
    "ratio": "ratio for",
    "mean": "mean of",
    "percentage": "relative change in",
}
_MOST_LABELS = 40
_MOST_PANELS = 8
_FARTHEST_NULL = 6  # in widths of the plot; to show one further away would squash the intervals


@dataclass(frozen=True)
class _Mark:
    label: str
    value: float
    low: float
    high: float
    colour: str = BLUE


def forest(table: EstimateTable) -> list[Plot]:
    """A plot for each set of rows that can share an axis, or one in standard errors if few of them can."""
    named = [(row, label) for row, label in zip(table.rows, table.labels, strict=True) if row.found]
    panels = grouped(named, lambda pair: (pair[0].scale, pair[0].outcome))
    effects = [(row, label) for row, label in named if row.no_effect is not None]
    if effects and (table.mixed_units or len(panels) > _MOST_PANELS):
        reach = effects[0][0].critical_value
        marks = [_Mark(label, row.z, row.z - reach, row.z + reach) for row, label in effects]
        return [_forest(marks, _scale(marks, 0.0, log=False), 0.0, "estimate ÷ its standard error")]
    return [_panel(table, panel) for panel in panels[:_MOST_PANELS]]


def _panel(table: EstimateTable, named: list[tuple[Row, str]]) -> Plot:
    first = named[0][0]
    everyone = INK if any(row.subgroup for row in table.rows) else BLUE
    marks = [_mark(row, label, BLUE if row.subgroup else everyone) for row, label in named]
    if len(table.rows) == 1:
        marks = _with_alternatives(first)
    title = f"{_AXES[first.scale]} {first.outcome}" if first.scale in _AXES else first.scale
    return _forest(marks, _scale_of(first, marks), first.no_effect, title)


def over_time(runs: Sequence[Row], current: Row) -> Plot:
    marks = [_mark(row, "", ORANGE if row.run_id == current.run_id else BLUE) for row in runs]
    scale = _scale_of(current, marks)
    axes = frame(left=margin_for(scale.ticks()[1]))
    when = dates.date2num([row.created_at for row in runs])
    values, lows, highs = _places(marks, scale)
    colours = [mark.colour for mark in marks]
    axes.plot(when, values, color=GREY, linewidth=1, zorder=1)
    axes.vlines(when, lows, highs, colours, linewidth=2 if len(runs) < _MOST_LABELS else 0.8)
    axes.scatter(when, values, 36 if len(runs) < _MOST_LABELS else 8, colours, zorder=3)
    if current.no_effect is not None:
        axes.axhline(scale.at(current.no_effect), color=MUTED, linewidth=1, linestyle=(0, (3, 3)))
    scale.along_y(axes)
    pad = max(0.06 * float(np.ptp(when)), 3 / 86_400)
    axes.set_xlim(when.min() - pad, when.max() + pad)
    locator = dates.AutoDateLocator(timezone.utc, minticks=2, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, timezone.utc))
    return Plot("time", as_image(axes), [(ORANGE, "this run"), (BLUE, "other runs")])


def _mark(row: Row, label: str, colour: str) -> _Mark:
    return _Mark(label, row.estimate, row.ci_lower, row.ci_upper, colour)


def _with_alternatives(row: Row) -> list[_Mark]:
    """A lone interval says little, so it is drawn beside those that simpler runs would give."""
    marks, scoring, gained = [_mark(row, "this run", BLUE)], row.scoring, gain(row)
    if scoring:
        own = as_float(scoring["sample_estimate"]), as_float(scoring["sample_std_error"])
        marks.append(_around(row, "the sample alone", *own))
    elif gained:
        marks.append(_around(row, "if drawn uniformly", row.estimate, row.std_error * math.sqrt(gained)))
    return marks


def _around(row: Row, label: str, value: float, std_error: float) -> _Mark:
    reach = row.critical_value * std_error * np.array([-1, 1])
    with np.errstate(over="ignore"):
        low, high = value * np.exp(reach) if row.log_scale else value + reach
    return _Mark(label, value, low, high, GREY)


def _scale_of(row: Row, marks: Sequence[_Mark]) -> Axis:
    axis = _scale(marks, row.no_effect, log=row.log_scale)
    return replace(axis, label=share_label) if row.scale == "percentage" else axis


def _scale(marks: Sequence[_Mark], null: float | None, *, log: bool) -> Axis:
    ends = [end for mark in marks for end in (mark.low, mark.value, mark.high)]
    tight = Axis.around(ends, log=log)
    if null is None:
        return tight
    wide = Axis.around([*ends, null], log=log)
    return wide if wide.high - wide.low < _FARTHEST_NULL * (tight.high - tight.low) else tight


def _places(marks: Sequence[_Mark], scale: Axis) -> np.ndarray:
    return scale.at([(mark.value, mark.low, mark.high) for mark in marks]).T


def _forest(marks: list[_Mark], scale: Axis, null: float | None, title: str) -> Plot:
    crowded = len(marks) > _MOST_LABELS
    if crowded:
        marks = sorted(marks, key=lambda mark: -mark.value)
    axes = _unnamed(len(marks)) if crowded else listed([mark.label for mark in marks], step=_step(marks))
    values, lows, highs = _places(marks, scale)
    lines, colours = np.arange(len(marks)), [mark.colour for mark in marks]
    if null is not None:
        axes.axvline(scale.at(null), color=MUTED, linewidth=1, linestyle=(0, (3, 3)))
    axes.hlines(lines, lows, highs, colours, linewidth=0.6 if crowded else 2.5, capstyle="round")
    axes.scatter(
        values, lines, 5 if crowded else 64, colours, zorder=3, edgecolors="none" if crowded else "white"
    )
    scale.along_x(axes, clipped(title, 36))
    return Plot("forest", as_image(axes))


def _step(marks: Sequence[_Mark]) -> float:
    return 34 if len(marks) <= 2 else 26 if len(marks) <= 15 else 18


def _unnamed(count: int) -> Axes:
    """Too many to name: the plot shows their spread, and the table their names."""
    axes = frame(400, left=30)
    axes.set(yticks=[], ylim=(count * 1.01, -count * 0.02), ylabel=f"{count:,} estimates, by size")
    return axes
