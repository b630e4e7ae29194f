"""What the summary and the page are made of. Their layout knows these, and nothing of statistics."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

# A label and its sentences. The summary leaves out a fact that has no sentences.
Fact = tuple[str, Iterable[str]]


@dataclass(frozen=True)
class ShownColumn:
    """A column of a table, already formatted. A numeric one is aligned to the right."""

    name: str
    cells: list[str]
    numeric: bool = True


def text_column(name: str, cells: Iterable[str]) -> ShownColumn:
    return ShownColumn(name, list(cells), numeric=False)


@dataclass(frozen=True)
class Plot:
    """The legend pairs each colour with its meaning. The page lays it out, so that it can wrap."""

    name: str
    image: str
    legend: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Card:
    """Plots, a table, or both. With a `fold`, the table is hidden under that heading until it is clicked."""

    title: str
    caption: str = ""
    plots: Sequence[Plot] = ()
    table: Sequence[ShownColumn] = ()
    fold: str = ""
    wide: bool = False
    verdict: str = ""  # what to conclude, shown before the figures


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
