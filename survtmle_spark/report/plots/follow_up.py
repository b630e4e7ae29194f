"""The confounders that would erase an estimate, and the effects along a ranking of the rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from survtmle_spark.report.blocks import Plot
from survtmle_spark.report.plots.canvas import BLUE, GREY, INK, MUTED, ORANGE, as_image, frame, margin_for
from survtmle_spark.report.plots.scales import Axis, share_label
from survtmle_spark.report.text import clipped

Parts = Sequence[Mapping[str, Any]]
_MOST_NAMED = 6


def contours(erasing: float, of_interval: float, benchmarks: Parts, names: tuple[str, str]) -> Plot:
    """A bound depends on the two shares only through c_y c_d / (1 − c_d), so a contour holds that fixed."""
    across, up = (
        Axis(
            0,
            min(1.0, max([3 * erasing, 1e-4, *(1.3 * each[key] for each in benchmarks)])),
            label=share_label,
        )
        for key in ("exposure_share", "outcome_share")
    )
    axes = frame(left=margin_for(up.ticks()[1]) + 22)
    exposure = np.geomspace(across.high / 1e4, across.high, 120)

    def through(share: float) -> np.ndarray:
        return np.minimum(share**2 / max(1 - share, 1e-12) * (1 - exposure) / exposure, 2 * up.high)

    axes.fill_between(exposure, through(erasing), 2 * up.high, color=ORANGE, alpha=0.12, linewidth=0)
    axes.plot(exposure, through(erasing), color=ORANGE)
    legend = [(ORANGE, "erases the estimate")]
    if of_interval:
        axes.plot(exposure, through(of_interval), color=BLUE, linewidth=1.5, linestyle=(0, (4, 2)))
        legend.append((BLUE, "brings the interval to 0"))
    named: list[np.ndarray] = []
    for each in benchmarks:
        point = each["exposure_share"], each["outcome_share"]
        axes.scatter(*point, 40, INK, zorder=3, clip_on=False)
        place = np.array(point) / (across.high, up.high)
        left, upward = place[0] > 0.6, -1 if place[1] > 0.7 else 1
        if len(named) < _MOST_NAMED:
            label = place + np.array([-0.02 if left else 0.02, 0.04 * upward])
            while any(np.all(abs(label - other) < (0.3, 0.08)) for other in named):
                label[1] += 0.04 * upward
            named.append(label)
            axes.annotate(
                clipped(each["covariate"], 16),
                point,
                label,
                textcoords="axes fraction",
                ha="right" if left else "left",
                va="center",
                arrowprops={"arrowstyle": "-", "linewidth": 0.5, "relpos": (float(left), 0.5)},
            )
    across.along_x(axes, f"share of {clipped(names[0], 24)} explained")
    up.along_y(axes)
    axes.set_ylabel(f"share of {clipped(names[1], 16)}")
    return Plot("contours", as_image(axes), legend)


def effect_by_fifth(fifths: Parts, average: float) -> Plot:
    values, lows, highs = _ends(fifths)
    up, places = Axis.around([*lows, *highs, 0]), np.arange(len(fifths))
    axes = frame(left=margin_for(up.ticks()[1]))
    axes.axhline(0, color=MUTED, linewidth=1, linestyle=(0, (3, 3)))
    axes.axhline(average, color=GREY)
    axes.vlines(places, lows, highs, BLUE, linewidth=2.5, capstyle="round")
    axes.scatter(places, values, 64, BLUE, zorder=3, edgecolors="white")
    axes.set_xticks(places, ["highest", "2", "3", "4", "lowest"])
    axes.set(xlim=(-0.5, len(fifths) - 0.5), xlabel="fifth of the rows, by predicted effect")
    up.along_y(axes)
    return Plot("fifths", as_image(axes), [(BLUE, "measured effect"), (GREY, "average")])


def gain_curve(gain: Parts) -> Plot:
    shares = [0, *(each["share"] for each in gain)]
    values, lows, highs = (np.append(0, each) for each in _ends(gain))
    up = Axis.around([*lows, *highs])
    axes = frame(left=margin_for(up.ticks()[1]))
    axes.fill_between(shares, lows, highs, color=BLUE, alpha=0.15, linewidth=0)
    axes.plot([0, 1], [0, values[-1]], color=GREY)
    axes.plot(shares, values, color=BLUE, marker="o", markersize=4)
    Axis(0, 1.02, label=share_label).along_x(axes, "share of the rows exposed")
    up.along_y(axes)
    return Plot("gain", as_image(axes), [(BLUE, "highest ranked first"), (GREY, "at random")])


def _ends(parts: Parts) -> np.ndarray:
    return np.array([[each[key] for each in parts] for key in ("estimate", "ci_lower", "ci_upper")])
