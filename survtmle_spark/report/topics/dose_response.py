"""The dose-response curve of a continuous exposure, with its band."""

from collections.abc import Iterator

import numpy as np

from survtmle_spark.report.blocks import Card, Section
from survtmle_spark.report.canvas import BLUE, ORANGE, Axis, Chart
from survtmle_spark.report.rows import Row, grouped
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import first_of, sentences

_MOST_CURVES = 8


def _sections(run: StoredRun) -> Iterator[Section]:
    at_doses = [row for row in run.rows if row.found and "dose" in row.details["estimand"]]
    at_doses.sort(key=lambda row: row.subgroup is not None)
    by_curve = grouped(at_doses, lambda row: (row.exposure, row.outcome, row.subgroup))
    if curves := [sorted(each, key=dose_of) for each in by_curve if len(each) > 1]:
        where = "all of them together" if run.lead.settings["simultaneous"] else "each of them by itself"
        text = (
            "The mean outcome if every row had the same dose. The dots are the estimates, and the line only "
            f"joins them. The band holds at {where}."
        )
        cards = [_curve(each) for each in curves[:_MOST_CURVES]]
        yield Section(
            "Dose and response", sentences(text, first_of(_MOST_CURVES, len(curves), "curves")), cards
        )


def dose_of(row: Row) -> float:
    return row.details["estimand"]["dose"]


def _curve(rows: list[Row]) -> Card:
    """The rows are at two doses or more, in rising order."""
    from scipy.interpolate import PchipInterpolator

    first, doses = rows[0], [dose_of(row) for row in rows]
    known, between = np.array([row.with_interval for row in rows]), np.linspace(doses[0], doses[-1], 120)
    middle, low, high = PchipInterpolator(doses, known)(between).T
    chart = Chart("curve", Axis.around(doses, first.exposure), Axis.around(known.ravel()), height=246)
    chart.line(between, middle, BLUE, f"mean of {first.outcome}")
    chart.band(between, low, high, label=first.interval_name)
    doubtful = [any(code.startswith("dose_") for code in row.details["warning_codes"]) for row in rows]
    chart.dots(
        doses,
        known[:, 0],
        [ORANGE if each else BLUE for each in doubtful],
        size=34 if len(rows) <= 20 else 12,
    )
    if any(doubtful):
        chart.explain(ORANGE, "with a warning")
    within = "" if first.subgroup is None else f", in {first.subgroup}"
    return Card(f"{first.outcome} by {first.exposure}{within}", "", [chart.plot()])


TOPIC = Topic(_sections)
