"""Users' names and values as text that is safe to show and that fits."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from datetime import datetime

# Characters that a terminal would obey, that reorder the text around them, or that XML cannot hold.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(value: object) -> str:
    """The text, with each control character spelt out as in Python."""
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), str(value))


def display_width(text: str) -> int:
    """The columns that a terminal gives to the text."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(each) else 2 if unicodedata.east_asian_width(each) in "WF" else 1
        for each in text
    )


def clipped(text: str, most: int) -> str:
    """The text in at most so many columns. The middle is cut, as long names often differ only at the end."""
    if display_width(text) <= most:
        return text
    head, tail = text[: most - most // 3 - 1], text[-(most // 3) :]
    while display_width(tail) > most // 3:
        tail = tail[1:]
    while display_width(head + tail) >= most:
        head = head[:-1]
    return f"{head}…{tail}"


def wrapped(text: str, most: int) -> list[str]:
    """The whole text, in lines of about so many columns."""
    if display_width(text) <= most:
        return [text]
    return textwrap.wrap(text, most * len(text) // display_width(text), break_on_hyphens=False) or [""]


def moment(time: datetime) -> str:
    """Midnight is shown as its date alone."""
    return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def joined(items: Sequence[str], most: int = 12) -> str:
    """As in `a, b and c`, or `a, b and 7 more`."""
    shown = [*items[:most], f"{len(items) - most:,} more"] if len(items) > most + 1 else list(items)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def sentences(*each: str) -> str:
    """A paragraph of those that are not empty."""
    return " ".join(filter(None, each))


def first_of(most: int, count: int, things: str) -> str:
    """The sentence that admits to showing only some. Empty if all are shown."""
    return f"The first {most} of {count:,} {things} are shown." if count > most else ""
