"""The errors that a user can mend. The command line turns them into exit status 2."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any


class SurvtmleError(ValueError):
    """The settings, the data or the installation must be mended; the message says how."""

    result: Any = None  # the `Result`, if the estimate was finished and only writing it failed


class SettingsError(SurvtmleError):
    """A setting is wrong, whatever the data."""


class DataError(SurvtmleError):
    """A table cannot be read or written, or cannot answer the question."""


def refuse(kind: type[SurvtmleError], problems: Sequence[str]) -> None:
    """Raise one error that lists every problem, if there are any."""
    if len(problems) == 1:
        raise kind(problems[0])
    if problems:
        raise kind(f"{len(problems)} problems:" + "".join(f"\n  - {problem}" for problem in problems))


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest known name, or lists some of them."""
    by_folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from {listing(by_folded.values())}."


def listing(values: Iterable[object], most: int = 12) -> str:
    """Values as a short, quoted list for a message."""
    shown = [repr(value) for value in values]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
