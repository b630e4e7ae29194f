"""Whether the fit can be trusted: overlap, balance, the learners and the rows' influence."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from scipy.special import logit

from survtmle_spark.report.blocks import Plot
from survtmle_spark.report.how_reached import model_name
from survtmle_spark.report.plots.canvas import BLUE, GREY, MUTED, ORANGE, TEAL, WASH, as_image, frame, listed
from survtmle_spark.report.plots.scales import Axis, share_label, short_count

MOST_BALANCES = 12
BALANCED = 0.1  # the usual rule of thumb for a standardised difference
_CHANCES = (1e-6, 1e-4, 0.001, 0.01, 0.03, 0.1, 0.25)
_LEAST_LABELLED_SHARE = 0.15


def overlap(histogram: Mapping[str, Sequence[float]], level: str | None = None) -> Plot:
    """Of one level against the others, if the exposure has more than two."""
    edges = logit(np.clip(histogram["edges"], 1e-12, 1 - 1e-12))
    axes = frame(280)
    axes.stairs(histogram["exposed"], edges, fill=True, color=BLUE, alpha=0.9)
    axes.stairs(np.negative(histogram["unexposed"]), edges, fill=True, color=ORANGE, alpha=0.9)
    axes.axhline(0, color="white", linewidth=1)
    tallest = 1.08 * max(*histogram["exposed"], *histogram["unexposed"])
    Axis(-tallest, tallest, label=lambda share: share_label(abs(share))).along_y(axes)
    chances = _chance_ticks(edges[0], edges[-1])
    axes.set_xticks(logit(chances), [share_label(each) for each in chances])
    axes.set(
        xlim=(edges[0], edges[-1]),
        xlabel=f"chance of {'that level' if level else 'exposure'}, given the covariates",
    )
    return Plot(
        "overlap",
        as_image(axes),
        [(BLUE, level or "exposed"), (ORANGE, "other levels" if level else "unexposed")],
    )


def balance(covariates: Sequence[Mapping[str, Any]]) -> Plot:
    shown = covariates[:MOST_BALANCES]
    axes = listed([each["covariate"] for each in shown], step=float(np.clip(228 / len(shown), 19, 40)))
    before, after = np.array([(each["before"], each["after"]) for each in shown], dtype=float).T
    lines = np.arange(len(shown))
    axes.axvspan(-BALANCED, BALANCED, color=WASH, zorder=0)
    axes.axvline(0, color=MUTED, linewidth=1)
    axes.hlines(lines, before, after, GREY, linewidth=1)
    axes.scatter(before, lines, 44, GREY, zorder=3, edgecolors="white")
    axes.scatter(after, lines, 54, BLUE, zorder=4, edgecolors="white")
    Axis.around([*before, *after, -BALANCED, BALANCED]).along_x(axes, "standardised difference")
    return Plot("balance", as_image(axes), [(GREY, "before weighting"), (BLUE, "after")])


def learner_weights(learners: Mapping[str, Sequence[Mapping[str, Any]]]) -> Plot:
    names = dict.fromkeys(each["name"] for candidates in learners.values() for each in candidates)
    colours = dict(zip(names, cycle((ORANGE, TEAL, BLUE, MUTED))))
    axes = listed([model_name(role) for role in learners], step=52 if len(learners) <= 4 else 40)
    for line, candidates in enumerate(learners.values()):
        weights = np.array([each["weight"] for each in candidates])
        starts = weights.cumsum() - weights
        axes.barh(line, weights, 0.56, starts, color=[colours[each["name"]] for each in candidates])
        for start, weight in zip(starts, weights, strict=True):
            if weight >= _LEAST_LABELLED_SHARE:
                axes.text(start + weight / 2, line, f"{weight:.0%}", ha="center", va="center", color="white")
    Axis(0, 1, label=share_label).along_x(axes, "weight in the model")
    return Plot("learners", as_image(axes), [(colour, name) for name, colour in colours.items()])


def influence(concentration: Mapping[str, Any]) -> Plot:
    counts = concentration["top_rows"]
    axes, across = frame(), Axis.around(counts, log=True, label=short_count)
    even = np.geomspace(1, counts[-1], 60)
    axes.plot(across.at(even), even / counts[-1], color=GREY)
    axes.plot(across.at(counts), concentration["share_of_variance"], color=BLUE, marker="o", markersize=4.5)
    across.along_x(axes, "the most influential rows")
    Axis(0, 1.04, label=share_label).along_y(axes)
    return Plot(
        "influence", as_image(axes), [(BLUE, "share of the variance"), (GREY, "if all rows were alike")]
    )


def _chance_ticks(low: float, high: float) -> list[float]:
    """Round chances, far enough apart on the logit scale for their labels."""
    ticks: list[float] = []
    for chance in [0.5, *(each for small in reversed(_CHANCES) for each in (small, 1 - small))]:
        place = logit(chance)
        apart = all(abs(place - logit(each)) > (high - low) / 8 for each in ticks)
        if apart and low - 1e-9 <= place <= high + 1e-9:
            ticks.append(chance)
    return sorted(ticks)
