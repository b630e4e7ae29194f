"""How the run read each column: in a few sentences, and as a table."""

from collections.abc import Iterator, Mapping
from typing import Any

from survtmle_spark.report.digits import percent
from survtmle_spark.report.rows import Row
from survtmle_spark.report.text import clipped, counted, joined

Column = Mapping[str, Any]
_ROLES = {"exposure": "Exposure", "outcome": "Outcome", "covariate": "Covariate"}
_MOST_NAMED = 6


def about_columns(row: Row) -> Iterator[str]:
    """Early results do not say."""
    for role, title in _ROLES.items():
        columns = [each for each in row.details.get("columns", []) if each["role"] == role]
        columns.sort(key=lambda each: not _gaps(each))
        if told := [f"{each['name']} ({reading(each)})" for each in columns]:
            yield f"{title}{'s' * (len(told) > 1)}: {joined(told, _MOST_NAMED)}."


def reading(column: Column, *, named: bool = False) -> str:
    """A number's range or the count of categories, with some names if asked, and what is missing."""
    if column["read_as"] == "number":
        read = f"number, {_range(column['range'])}"
    else:
        read = counted(column["levels"], "category", "categories")
        if named and (names := [clipped(each, 24) or "(empty)" for each in column["names"]]):
            read += f": {', '.join(names)}{', …' * (len(names) < column['levels'])}"
    return "; ".join(filter(None, [read, _gaps(column)]))


def _gaps(column: Column) -> str:
    if column.get("kept_missing"):
        how = "filled in" if column["role"] == "covariate" else "missing, and modelled"
        return f"{percent(column['kept_missing'])} {how}"
    return f"{percent(column['missing'])} missing" if column["missing"] else ""


def _range(ends: list[Any] | None) -> str:
    if not ends or isinstance(ends[0], str):  # dates
        return " to ".join(ends or ["no value"])
    comma = "," * (max(map(abs, ends)) >= 1e4)  # a year has none
    return " to ".join(f"{end:{comma}.0f}" if 100 <= abs(end) < 1e15 else f"{end:.3g}" for end in ends)
