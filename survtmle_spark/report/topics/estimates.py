"""The estimates with their intervals, in tables and forest plots."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survtmle_spark.report.answer import estimators, other_estimands
from survtmle_spark.report.blocks import Card, Plot, Section
from survtmle_spark.report.canvas import BLUE, GREY, INK, Axis, Chart, share_label
from survtmle_spark.report.rows import Row, as_float, grouped
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.tables import EstimateTable, estimate_tables, has_mixed_units
from survtmle_spark.report.text import sentences
from survtmle_spark.report.topics.sample import about_interval

_AXES = {
    "difference": "difference in",
    "ratio": "ratio for",
    "mean": "mean of",
    "percentage": "relative change in",
}
_MOST_PLOTTED = 8  # tables, and panels for one table
_MOST_NAMED = 40
_FARTHEST_NULL = 6  # in widths of the plot; to show a null further away would squash the intervals
Interval = tuple[float, float, float]  # an estimate, then its lower and upper ends


class Mark(NamedTuple):
    label: str
    interval: Interval
    colour: str = BLUE


def _in_readout(table: EstimateTable) -> bool:
    """Whether an experiment's readout already has a line for each of the table's rows."""
    usual = all(row.estimand_kind in ("ate", "quantile") and not row.subgroup for row in table.rows)
    return usual and all(row.randomised and "comparison" in row.details for row in table.rows)


def _tables(run: StoredRun) -> list[Card]:
    tables = estimate_tables(run.rows) if len(run.rows) > 1 else []
    return [Card(each.title, each.caption, table=each.columns) for each in tables if not _in_readout(each)]


def _sections(run: StoredRun) -> Iterator[Section]:
    lead, tables = run.lead, estimate_tables(run.rows)
    cards = [_card(table, plotted=at < _MOST_PLOTTED) for at, table in enumerate(tables)]
    if len(run.rows) == 1:
        cards = [replace(cards[0], title=lead.question_name, table=cards[0].table[1:])]
    yield Section("Estimates", sentences(estimators(run), *other_estimands(run), *about_interval(run)), cards)


def _card(table: EstimateTable, *, plotted: bool) -> Card:
    shown = plotted and not _in_readout(table)
    on_curves = all(
        {"horizon", "when"} & set(row.details["estimand"]) and not row.subgroup for row in table.rows
    )
    plots = _forests(table) if shown and not on_curves else []
    fold = "" if shown else "The estimates"
    return Card(table.title or "For everyone", table.caption, plots, table.columns, fold, wide=True)


def _forests(table: EstimateTable) -> list[Plot]:
    """A plot for each set of rows that can share an axis, or one in standard errors if few of them can."""
    labels = dict(zip(table.rows, table.labels, strict=True))
    drawn = [row for row in table.rows if row.found and not row.unbounded]
    panels = grouped(drawn, lambda row: (row.scale, row.quantity))
    effects = [row for row in drawn if row.no_effect is not None]
    if effects and ((table.ranked and has_mixed_units(table.rows)) or len(panels) > _MOST_PLOTTED):
        reach = effects[0].critical_value
        marks = [Mark(labels[row], (row.z, row.z - reach, row.z + reach)) for row in effects]
        x = _axis([mark.interval for mark in marks], 0.0, log=False)
        return [forest(marks, replace(x, title="estimate ÷ its standard error"), 0.0)]
    everyone, plots = INK if any(row.subgroup for row in table.rows) else BLUE, []
    for rows in panels[:_MOST_PLOTTED]:
        first = rows[0]
        marks = [Mark(labels[row], row.with_interval, BLUE if row.subgroup else everyone) for row in rows]
        if len(table.rows) == 1 and not math.isnan(plain := first.unadjusted):
            marks = [Mark("adjusted", first.with_interval), Mark("unadjusted", (plain, plain, plain), GREY)]
        title = f"{_AXES[first.scale]} {first.quantity}" if first.scale in _AXES else first.scale
        x = axis_for(first, [mark.interval for mark in marks])
        plots.append(forest(marks, replace(x, title=title.replace("mean of the ", "the ")), first.no_effect))
    return plots


def axis_for(row: Row, intervals: Sequence[Interval]) -> Axis:
    """An axis on this row's scale that spans the intervals, and also no effect if that is near them."""
    axis = _axis(intervals, row.no_effect, log=row.log_scale)
    return replace(axis, label=share_label) if row.scale == "percentage" else axis


def _axis(intervals: Sequence[Interval], null: float | None, *, log: bool) -> Axis:
    ends = np.ravel(intervals)
    tight, wide = Axis.around(ends, log=log), Axis.around([*ends, as_float(null)], log=log)
    return wide if wide.high - wide.low < _FARTHEST_NULL * (tight.high - tight.low) else tight


def forest(marks: list[Mark], x: Axis, null: float | None) -> Plot:
    count = len(marks)
    if count > _MOST_NAMED:  # the plot then shows their spread, and the table has their names
        marks = sorted(marks, key=lambda mark: -mark.interval[0])
        y, height = Axis(count * 1.01, -count * 0.02, f"{count:,} estimates, by size", fixed={}), 346
    else:
        y = Axis.of_names([mark.label for mark in marks])
        height = count * (34 if count <= 2 else 26 if count <= 15 else 18)
    chart = Chart("forest", x, y, height=height)
    chart.dashed(x=null)
    _, intervals, colours = zip(*marks, strict=True)
    chart.intervals(range(count), intervals, colours, across=True)
    return chart.plot()


TOPIC = Topic(_sections, tables=_tables)
