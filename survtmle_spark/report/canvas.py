"""Drawing a plot in the report's style. matplotlib is imported only once something is drawn.

pyplot is not used, so no backend is chosen. Sizes are in points, which the page shows at about a pixel each.
"""

from __future__ import annotations

import base64
import io
import math
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from survtmle_spark.report.blocks import Plot
from survtmle_spark.report.text import clipped, display_width, number, wrapped

CHARACTER = 7.6  # the width of one in points, with room for a wide font
Label = Callable[[float], str]
_MOST_TICKS = 6
_NAME_WIDTH, _LONGEST_NAME = 22, 100  # in characters
_FARTHEST = 1e100  # a ratio's interval can run from 0 to infinity
INK, MUTED, RULE, WASH = "#16212e", "#5b6878", "#e2e7ee", "#eef2f7"
BLUE, PALE_BLUE, ORANGE, GREY, TEAL = "#1f5fd1", "#c9dafa", "#e08324", "#a3aebd", "#1a9c8c"
Colours = str | Sequence[str]  # one for all the marks, or one for each
_WIDTH, _TOP, _BOTTOM, _LINE = 440, 8, 46, 15
_LONGEST_TITLE = 44
_DASHED: dict[str, Any] = {"color": MUTED, "linewidth": 1, "linestyle": (0, (3, 3))}

_STYLE: dict[Any, Any] = {
    # The browser draws the text, so it has a font for every script.
    "svg.fonttype": "none",
    "svg.hashsalt": "survtmle",
    "text.parse_math": False,
    "font.size": 12.5,
    "font.sans-serif": ["Inter", "Segoe UI", "Helvetica Neue", "Roboto", "Arial", "DejaVu Sans"],
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.labelpad": 7,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "grid.color": RULE,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "xtick.major.pad": 6,
    "ytick.major.pad": 6,
    "lines.linewidth": 2,
}
_ONE_AT_A_TIME = threading.Lock()  # matplotlib's style is global, so two threads would undo each other's


@dataclass(frozen=True)
class Axis:
    """An axis with few, plain ticks. Logarithms are taken here, so that matplotlib typesets no powers.

    `low` and `high` are positions: the values themselves, or with `log` their logarithms.
    """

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


@contextmanager
def house_style() -> Iterator[None]:
    """The report's style, in place of the caller's until the block ends."""
    import matplotlib

    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if "backend" not in key}
    with _ONE_AT_A_TIME, warnings.catch_warnings(), matplotlib.rc_context(defaults | _STYLE):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class Chart:
    """A plot being drawn. Marks are given in the data's units, and one with a `label` joins the legend.

    `axes` is matplotlib's, for any mark that has no method here.
    """

    def __init__(self, name: str, x: Axis, y: Axis, *, height: float = 206, right: float = 22) -> None:
        from matplotlib.figure import Figure

        self.name, self.x, self.y = name, x, y
        self.legend: list[tuple[str, str]] = []
        # The margins are reckoned from the labels' lengths, because measuring the text would double the time.
        places, labels = y.ticks()
        lines = [label.split("\n") for label in labels] or [[""]]
        left = (
            14 + CHARACTER * max(display_width(line) for each in lines for line in each) + 22 * bool(y.title)
        )
        height = max(height, len(lines) * (_LINE * max(map(len, lines)) + 3))
        width, whole = _WIDTH - left - right, height + _TOP + _BOTTOM
        self._figure = Figure(figsize=(_WIDTH / 72, whole / 72), dpi=72)
        self.axes = self._figure.add_axes((left / _WIDTH, _BOTTOM / whole, width / _WIDTH, height / whole))
        self.axes.set_yticks(places, labels, color=MUTED if y.fixed is None else INK)
        self.axes.set_xticks(*x.ticks_across(width, right))
        title = clipped(x.title, _LONGEST_TITLE)
        self.axes.set(xlim=(x.low, x.high), ylim=(y.low, y.high), xlabel=title, ylabel=y.title)
        self.axes.xaxis.grid(x.fixed is None)
        self.axes.yaxis.grid(y.fixed is None)

    def explain(self, colour: str, label: str) -> None:
        if label:
            self.legend.append((colour, label))

    def line(self, x: ArrayLike, y: ArrayLike, colour: str = BLUE, label: str = "", **style: Any) -> None:
        """A grey line is there for comparison, so it goes beneath the others."""
        self.axes.plot(self.x.at(x), self.y.at(y), color=colour, zorder=1 if colour == GREY else 2, **style)
        self.explain(colour, label)

    def band(
        self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str = PALE_BLUE, label: str = ""
    ) -> None:
        self.axes.fill_between(self.x.at(x), self.y.at(low), self.y.at(high), color=colour, lw=0, zorder=0.4)
        self.explain(colour, label)

    def bars(
        self, edges: ArrayLike, heights: ArrayLike, colour: str, label: str, *, fill: bool = True
    ) -> None:
        """A histogram."""
        self.axes.stairs(heights, edges, fill=fill, color=colour, linewidth=0 if fill else 2, alpha=0.9)
        self.explain(colour, label)

    def dots(
        self, x: ArrayLike, y: ArrayLike, colours: Colours = BLUE, label: str = "", size: float = 64
    ) -> None:
        edge = "white" if size > 20 else "none"
        self.axes.scatter(self.x.at(x), self.y.at(y), size, colours, zorder=3, edgecolors=edge, clip_on=False)
        self.explain(colours if isinstance(colours, str) else BLUE, label)

    def intervals(
        self, places: ArrayLike, estimates: ArrayLike, colours: Colours = BLUE, *, across: bool = False
    ) -> None:
        """At each place an (estimate, lower, upper), drawn upright unless `across`. Many are drawn thin."""
        values, lows, highs = np.asarray(estimates, dtype=float).T
        width, size = (2.5, 64) if len(values) <= 40 else (0.7, 6)
        draw, along, beside = (
            (self.axes.hlines, self.x, self.y) if across else (self.axes.vlines, self.y, self.x)
        )
        lows, highs = np.clip(along.at([lows, highs]), along.low, along.high)  # an end may be infinite
        draw(beside.at(places), lows, highs, colours, linewidth=width, capstyle="round")
        x, y = (values, places) if across else (places, values)
        self.dots(x, y, colours, size=size)

    def dashed(self, *, x: float | None = None, y: float | None = None) -> None:
        """A line of reference, as at no effect."""
        if x is not None:
            self.axes.axvline(self.x.at(x), **_DASHED)
        if y is not None:
            self.axes.axhline(self.y.at(y), **_DASHED)

    def plot(self) -> Plot:
        """As an image, the SVG can run no script, and its styles and ids cannot leak into the page."""
        buffer = io.BytesIO()
        self._figure.savefig(buffer, format="svg", transparent=True, metadata={"Date": None, "Creator": None})
        image = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
        return Plot(self.name, image, self.legend)
