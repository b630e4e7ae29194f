"""What every plot shares: the style, the frame, and the way out as an image.

No pyplot, so no backend is chosen. Sizes are in points, which the page shows at about a pixel each.
"""

import base64
import io
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from survtmle_spark.report.text import clipped, display_width

INK, MUTED, RULE, WASH = "#16212e", "#5b6878", "#e2e7ee", "#eef2f7"
BLUE, ORANGE, GREY, TEAL = "#1f5fd1", "#e08324", "#a3aebd", "#1a9c8c"
WIDTH, HEIGHT = 440, 260
CHARACTER = 7.6  # the width of one, with room for a wide font
_TOP, _BOTTOM = 8, 46
_LONGEST_LABEL = 22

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
_ONE_AT_A_TIME = threading.Lock()  # rcParams are global, and two overlapping contexts would restore ours


@contextmanager
def house_style() -> Iterator[None]:
    """Ours in place of the caller's style, which comes back afterwards."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if "backend" not in key}
    with _ONE_AT_A_TIME, warnings.catch_warnings(), matplotlib.rc_context(defaults | _STYLE):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def frame(height: float = HEIGHT, *, left: float = 52, right: float = 22) -> Axes:
    """Fixed margins, because measuring the text would double the time."""
    figure = Figure(figsize=(WIDTH / 72, height / 72), dpi=72)
    box = left / WIDTH, _BOTTOM / height, 1 - (left + right) / WIDTH, 1 - (_BOTTOM + _TOP) / height
    return figure.add_axes(box)


def listed(labels: Sequence[str], *, step: float = 24, right: float = 22) -> Axes:
    """A frame with a line for each label, from the top: the first is at y = 0, the next at y = 1."""
    shown = [clipped(label, _LONGEST_LABEL) for label in labels]
    axes = frame(step * len(shown) + _TOP + _BOTTOM, left=margin_for(shown), right=right)
    axes.set_yticks(range(len(shown)), shown, color=INK)
    axes.set_ylim(len(shown) - 0.5, -0.5)
    return axes


def margin_for(labels: Sequence[str]) -> float:
    return 14 + CHARACTER * max(map(display_width, labels), default=0)


def as_image(axes: Axes) -> str:
    """A data URI. As an image, the SVG runs no script and its styles and ids stay its own."""
    figure, buffer = axes.figure, io.BytesIO()
    assert isinstance(figure, Figure)
    figure.savefig(buffer, format="svg", transparent=True, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
