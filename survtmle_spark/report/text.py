"""Values as text: names that are safe to show and that fit, and numbers to the digits that they merit."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from datetime import datetime

# Characters that a terminal would obey, that reorder the text around them, or that XML cannot hold.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
ABSENT = "–"
_MOST_DECIMALS = 7
_FLOAT_DIGITS = 15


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


def number(value: float, error: float) -> str:
    """The value, rounded at the second significant digit of its error."""
    if not math.isfinite(value):
        return ABSENT if math.isnan(value) else str(value)
    if not 0 < error < math.inf:
        return f"{value:,.6g}"
    size = _exponent(max(abs(value), error))
    last = max(_exponent(error) - 1, size - _FLOAT_DIGITS + 1)
    rounded = round(value, -last) + 0.0  # adding 0 drops the sign of -0.0
    if size < _FLOAT_DIGITS and (-last <= _MOST_DECIMALS or size >= -3):
        return f"{rounded:,.{max(-last, 0)}f}"
    return f"{rounded:.{max(_exponent(abs(rounded)) - last, 0)}e}" if rounded else "0"


def rough(value: float) -> str:
    """To two significant digits."""
    return number(value, abs(value))


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else number(value, min(value, 0.5))


def p_clause(value: float) -> str:
    return f"p = {p_value(value)}".replace("= <", "< ")


def percent(share: float) -> str:
    """Only an exact 0 shows as 0%, and only an exact 1 as 100%."""
    if 0 < share < 1e-4:
        return "<0.01%"
    if 0.995 <= share < 1 - 1e-9:
        return ">99%"
    return f"{rough(100 * share)}%" if share < 0.1 else f"{share:,.0%}"


def _exponent(value: float) -> int:
    """The power of ten of the value after rounding to two digits, so that 0.0999 counts as 0.10."""
    return int(f"{value:.1e}".partition("e")[2])
