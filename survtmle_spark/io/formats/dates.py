"""Rewriting dates such as 2024/06/02, 13.06.2024 and `10 Jul 2024 9:30 PM` as ISO 8601.

The patterns are valid in Python, Java and RE2, so the rewrites are chosen here and run by either engine.
"""

import re
from collections.abc import Collection
from datetime import date

from survtmle_spark.io.formats.field_kinds import MONTH, MONTHS, WEEKDAY, Rewrites

# After this, a column has few distinct values, which still show whether it has times, and AM or PM.
SAME_TIME: Rewrites = ((r"([ T,:])\d\d?:\d\d(?::\d\d(?:\.\d+)?)?", r"\1 1:00"),)

_THREE_NUMBERS = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)"
_ORDERS = {"day first": r"\3-\2-\1", "month first": r"\3-\1-\2", "year first": r"\1-\2-\3"}
_BEFORE: Rewrites = ((f"^{WEEKDAY}", ""), (r"(\d)(?:st|nd|rd|th)", r"\1"))
_AFTER: Rewrites = (
    (rf"^(\d\d?)[-/. ]*({MONTH})[-/, ]*(\d{{4}}|\d\d)", r"\3-\2-\1"),
    (rf"^({MONTH})[-/ ](\d\d?)[-/, ]+(\d{{4}}|\d\d)", r"\3-\1-\2"),
    (rf"^(\d{{4}})[/. ](\d\d?|{MONTH})[-/. ]", r"\1-\2-"),
    *((rf"(?i)-{name}[a-z]*\.?-", f"-{number:02}-") for number, name in enumerate(MONTHS, start=1)),
    # Excel and POSIX agree on the century of these years. They disagree on 30 to 68, which are not read.
    (r"^([0-2]\d-)", r"20\1"),
    (r"^((?:69|[7-9]\d)-)", r"19\1"),
    (r"^(\d{4})-(\d)-", r"\1-0\2-"),
    (r"^(\d{4}-\d\d)-(\d)(\D|$)", r"\1-0\2\3"),
)
_TIMES: Rewrites = ((r"^(.{10})[ T,:]+(\d\d?:)", r"\1 \2"), (r"^(.{10}) (\d:)", r"\1 0\2"))
_AM_PM: Rewrites = (
    (r"(?i) 12(:[\d:.]+) ?a\.?m\.?", r" 00\1"),
    *((rf"(?i) {hour:02}(:[\d:.]+) ?p\.?m\.?", rf" {hour + 12}\1") for hour in range(1, 12)),
    (r"(?i) ?[ap]\.?m\.?$", ""),
)


def readings(fields: Collection[str]) -> dict[str, Rewrites]:
    """By the order of day and month, the rewrites under which all these fields are dates.

    More than one means that the column is ambiguous. An order is named only if some field depends on it.
    """
    found: dict[tuple[date, ...], tuple[str, Rewrites]] = {}
    for order, replacement in _ORDERS.items():
        texts = list(fields)
        rewrites: Rewrites = ()
        for rewrite in (*_BEFORE, (_THREE_NUMBERS, replacement), *_AFTER):
            # Each rewrite costs the engine time on every row, so only those that matter are kept.
            if (changed := [re.sub(*rewrite, text) for text in texts]) != texts:
                texts, rewrites = changed, (*rewrites, rewrite)
        try:
            days = tuple(date.fromisoformat(re.split("[ T,:]", text)[0]) for text in texts)
        except ValueError:
            continue
        rewrites += _TIMES if any(":" in text for text in texts) else ()
        rewrites += _AM_PM if any(re.search(_AM_PM[-1][0], text) for text in texts) else ()
        name = order if (_THREE_NUMBERS, replacement) in rewrites else ""
        found.setdefault(days, (name, rewrites))
    return dict(found.values())


def are_half_converted(iso_fields: Collection[str]) -> bool:
    """A spreadsheet set to the other order swaps day and month where it can, and leaves the rest as text."""
    could_be_swapped = all(each[8:10] <= "12" for each in iso_fields)
    return could_be_swapped and any(each[5:7] != each[8:10] for each in iso_fields)
