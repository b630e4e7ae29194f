"""Where the sample's rows went, and what more of them would buy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from survtmle_spark.report.blocks import Plot
from survtmle_spark.report.digits import rough
from survtmle_spark.report.plots.canvas import (
    BLUE,
    GREY,
    MUTED,
    ORANGE,
    TEAL,
    as_image,
    frame,
    listed,
    margin_for,
)
from survtmle_spark.report.plots.scales import Axis, share_label, short_count

MOST_NAMED_STRATA = 16
Records = Sequence[Mapping[str, Any]]


def strata_shares(strata: Records) -> Plot:
    table, sample = _shares(strata)
    axes = listed(
        [each["label"] for each in strata], step=float(np.clip(208 / len(strata), 22, 52)), right=62
    )
    lines = np.arange(len(strata))
    axes.barh(lines - 0.17, table, 0.3, color=GREY)
    axes.barh(lines + 0.17, sample, 0.3, color=BLUE)
    for line, each in enumerate(strata):
        axes.text(
            1.03,
            line,
            f"h {rough(each['h'])}",
            transform=axes.get_yaxis_transform(),
            va="center",
            color=MUTED,
        )
    Axis(0, 1.04 * max(table.max(), sample.max()), label=share_label).along_x(axes, "share of the rows")
    return Plot("strata", as_image(axes), [(GREY, "table"), (BLUE, "sample")])


def strata_curve(strata: Records) -> Plot:
    """For more strata than can be named: their shares added up, from the highest h down."""
    table, sample = _shares(sorted(strata, key=lambda each: -each["h"]))
    axes, whole = frame(), Axis(0, 1.01, label=share_label)
    axes.plot([0, 1], [0, 1], color=GREY)
    axes.plot([0, *table.cumsum()], [0, *sample.cumsum()], color=BLUE)
    whole.along_x(axes, "share of the table, from the highest h down")
    whole.along_y(axes)
    return Plot("strata", as_image(axes), [(BLUE, "share of the sample"), (GREY, "in a uniform draw")])


def width_against_n(
    by_n: Records, sample: tuple[int, float], scored: tuple[int, float] | None, *, percentage: bool
) -> Plot:
    """Each point is a number of rows and the half-width that they gave."""
    points = {ORANGE: sample} | ({TEAL: scored} if scored else {})
    rows, reached = zip(*points.values(), strict=True)
    sizes, designed, uniform = (
        np.array([each[name] for each in by_n], dtype=float)
        for name in ("n", "half_width", "uniform_half_width")
    )
    across = Axis.around([*sizes, *rows], log=True, label=short_count)
    up = Axis(0, 1.05 * np.nanmax([*designed, *uniform, *reached]), label=share_label if percentage else None)
    axes = frame(left=margin_for(up.ticks()[1]))
    axes.plot(across.at(sizes), uniform, color=GREY)
    axes.plot(across.at(sizes), designed, color=BLUE)
    axes.scatter(across.at(rows), reached, 80, list(points), edgecolors="white", zorder=3)
    across.along_x(axes, "rows used")
    up.along_y(axes)
    legend = [(BLUE, "this design"), (GREY, "uniform draw"), (ORANGE, "this sample")]
    return Plot("width", as_image(axes), legend + [(TEAL, "scored rows")] * bool(scored))


def _shares(strata: Records) -> tuple[np.ndarray, np.ndarray]:
    table, sample = np.array([(each["rows"], each["sampled"]) for each in strata], dtype=float).T
    return table / table.sum(), sample / sample.sum()
