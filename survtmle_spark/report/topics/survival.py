"""Time to an event: each arm's adjusted risk over time, beside the unadjusted one and the numbers at risk."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from survtmle_spark.report.blocks import Card, Plot, Section, ShownColumn, text_column
from survtmle_spark.report.canvas import BLUE, INK, MUTED, ORANGE, TEAL, Axis, Chart
from survtmle_spark.report.rows import Row
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.results.details import CurveDetails

_MOST_TIMES = 8  # in the table of the numbers at risk


def _sections(run: StoredRun) -> Iterator[Section]:
    if cards := [_card(row, row.details["curves"]) for row in run.overall if row.details.get("curves")]:
        text = (
            "The share with the event by each time (the cumulative incidence), if every row were in one arm."
        )
        yield Section("Risk over time", text, cards)


def _card(row: Row, curves: list[CurveDetails]) -> Card:
    times = curves[0]["times"]
    listed = np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))
    table = [
        text_column("time", (f"{times[at]:{',.0f' if times[at] >= 100 else '.3g'}}" for at in listed))
    ] + [
        ShownColumn(f"at risk: {each['arm']}", [f"{each['at_risk'][at]:,.0f}" for at in listed])
        for each in curves
    ]
    caption = (
        f"Solid lines are adjusted, and their bands are the {row.interval_name} at each time by itself. "
        "Dashed lines are unadjusted (Kaplan-Meier, or Aalen-Johansen with competing events)."
    )
    return Card(f"By {row.exposure}", caption, [_plot(row, curves)], table, wide=True)


def _plot(row: Row, curves: list[CurveDetails]) -> Plot:
    # Every curve starts with no risk at time 0.
    times = [0, *curves[0]["times"]]
    lists = [[each["risk"], each["lower"], each["upper"], each["unadjusted"]] for each in curves]
    risks = np.pad(np.array(lists, dtype=float), [(0, 0), (0, 0), (1, 0)])
    x, y = Axis(0, 1.02 * times[-1], row.outcome), Axis.of_shares(1.05 * np.nanmax(risks) or 1)
    chart = Chart("risks", x, y, height=246)
    for curve, (risk, low, high, plain), colour in zip(
        curves, risks, cycle((ORANGE, BLUE, TEAL, INK, MUTED))
    ):
        chart.band(times, low, high, f"{colour}33")
        chart.line(times, risk, colour, curve["arm"])
        chart.line(times, plain, colour, linewidth=1, linestyle=(0, (4, 3)))
    return chart.plot()


TOPIC = Topic(_sections)
