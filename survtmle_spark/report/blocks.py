"""What the page is made of. The template knows these and nothing of statistics."""

from collections.abc import Sequence
from dataclasses import dataclass

from survtmle_spark.report.tables import ShownColumn


@dataclass(frozen=True)
class Plot:
    """The legend pairs a colour with its meaning, and is laid out by the page."""

    name: str
    image: str
    legend: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Card:
    """Plots, a table, or both. A card with a `fold` shows its table under that heading, on request."""

    title: str
    caption: str = ""
    plots: Sequence[Plot] = ()
    table: Sequence[ShownColumn] = ()
    fold: str = ""
    wide: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    cards: Sequence[Card]


@dataclass(frozen=True)
class Tile:
    """A headline figure."""

    label: str
    figure: str
    remark: str
