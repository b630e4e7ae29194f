"""A run's warnings, each said once, with the estimates that it is about."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from survtmle_spark.report.rows import Row, grouped
from survtmle_spark.report.tables import labels_for
from survtmle_spark.report.text import joined

# These put every number in doubt, so they come before the answer.
_ALARMS = ("sample_ratio_mismatch",)


@dataclass(frozen=True)
class WarningGroup:
    """`alike` holds the warnings of the same kind about other estimates."""

    text: str
    alike: list[str]


def warning_groups(rows: list[Row], most_names: int) -> tuple[list[WarningGroup], list[WarningGroup]]:
    """The alarms, and the other warnings."""
    about: dict[str, list[str]] = {}
    kinds: dict[str, tuple[str, int]] = {}
    for row, name in zip(rows, _names(rows), strict=True):
        for warning, key in dict(_with_kinds(row)).items():
            about.setdefault(warning, []).append(name)
            kinds.setdefault(warning, key)
    alarms: list[WarningGroup] = []
    others: list[WarningGroup] = []
    for kind in grouped(about, kinds.get):
        texts = [
            each if len(about[each]) == len(rows) else f"For {joined(about[each], most_names)}: {each}"
            for each in kind
        ]
        code, _ = kinds[kind[0]]
        (alarms if code in _ALARMS else others).append(WarningGroup(texts[0], texts[1:]))
    return alarms, others


def _with_kinds(row: Row) -> Iterator[tuple[str, tuple[str, int]]]:
    """Two warnings with one code on one row concern different columns or arms, so they count as two kinds."""
    seen: Counter[str] = Counter()
    codes = row.details["warning_codes"]
    for warning, code in zip(
        row.warnings, codes if len(codes) == len(row.warnings) else row.warnings, strict=True
    ):
        seen[code] += 1
        yield warning, (code, seen[code])


def _names(rows: list[Row]) -> list[str]:
    by = rows[0].settings["by"]
    several = len({row.question for row in rows}) > 1
    names = []
    for row, question in zip(rows, labels_for(rows)[1], strict=True):
        who = f"{by}={row.subgroup}" if row.subgroup else "everyone" if by else ""
        names.append(f"{who} ({question})" if who and several else who or question)
    return names
