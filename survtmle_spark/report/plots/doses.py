"""An amount: the dose-response curve with its band, and where the data support an estimate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from survtmle_spark.report.blocks import Plot
from survtmle_spark.report.plots.canvas import BLUE, GREY, ORANGE, as_image, frame, margin_for
from survtmle_spark.report.plots.scales import Axis, share_label
from survtmle_spark.report.rows import Row
from survtmle_spark.report.text import clipped

_BAND = "#c9dafa"
_LONGEST_TITLE = 44


def dose_of(row: Row) -> float:
    return float(row.part("estimand")["dose"])


def curve(rows: Sequence[Row], doubtful: Sequence[bool]) -> Plot:
    """The rows are at two doses or more, in rising order."""
    doses = np.array([dose_of(row) for row in rows])
    known = np.array([(row.estimate, row.ci_lower, row.ci_upper) for row in rows])
    scale, between = Axis.around(known.ravel()), np.linspace(doses[0], doses[-1], 120)
    middle, low, high = PchipInterpolator(doses, known)(between).T
    axes = frame(300, left=margin_for(scale.ticks()[1]))
    axes.fill_between(between, low, high, color=_BAND, linewidth=0)
    axes.plot(between, middle, color=BLUE)
    colours = [ORANGE if each else BLUE for each in doubtful]
    axes.scatter(doses, known[:, 0], 34 if len(rows) <= 20 else 12, colours, zorder=3, edgecolors="white")
    Axis.around(doses).along_x(axes, clipped(rows[0].exposure, _LONGEST_TITLE))
    scale.along_y(axes)
    legend = [(BLUE, f"mean of {rows[0].outcome}"), (_BAND, rows[0].interval_name)]
    return Plot("curve", as_image(axes), legend + [(ORANGE, "with a warning")] * any(doubtful))


def spreads(support: Mapping[str, Any], title: str, before: str, after: str) -> Plot:
    axes, edges = frame(), support["edges"]
    axes.stairs(support["before"], edges, fill=True, color=GREY, alpha=0.7)
    axes.stairs(support["after"], edges, color=BLUE, linewidth=2)
    Axis(0, 1.08 * max(*support["before"], *support["after"]), label=share_label).along_y(axes)
    Axis(edges[0], edges[-1]).along_x(axes, clipped(title, _LONGEST_TITLE))
    return Plot("spreads", as_image(axes), [(GREY, before), (BLUE, after)])


def unsupported(rows: Sequence[Row], shares: Sequence[float]) -> Plot:
    axes, doses = frame(), [dose_of(row) for row in rows]
    axes.vlines(doses, 0, shares, BLUE)
    axes.scatter(doses, shares, 34, BLUE, zorder=3, edgecolors="white", clip_on=False)
    Axis(0, 1.08 * max(*shares, 0.1), label=share_label).along_y(axes)
    Axis.around(doses).along_x(axes, clipped(rows[0].exposure, _LONGEST_TITLE))
    return Plot("support", as_image(axes), [(BLUE, "rows for which the dose is out of reach")])
