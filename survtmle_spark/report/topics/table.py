"""What the run read: the table's eligible rows, and how it took each column."""

from collections.abc import Iterator
from typing import Any

from survtmle_spark.report.blocks import Card, Fact, Section, text_column
from survtmle_spark.report.rows import Row
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import counted, joined, percent
from survtmle_spark.results.details import ColumnDetails

_ROLES = {
    "exposure": "Exposure",
    "outcome": "Outcome",
    "per": "Denominator",
    "event": "Event",
    "instrument": "Instrument",
    "covariate": "Covariate",
}
_MOST_NAMED = 6


def _facts(run: StoredRun) -> list[Fact]:
    return [("Rows", about_rows(run.lead)), ("Columns", _about_columns(run.lead.details["columns"]))]


def _sections(run: StoredRun) -> Iterator[Section]:
    if columns := run.lead.details["columns"]:
        table = [
            text_column("column", (each["name"] for each in columns)),
            text_column("role", (each["role"].replace("_", " ") for each in columns)),
            text_column("read as", (_reading(each, named=True) for each in columns)),
        ]
        text = (
            "A code that was read as a number belongs in `categorical`. A covariate's values are those of "
            "the rows that were drawn."
        )
        yield Section("The columns", text, [Card("Their roles and values", table=table, wide=True)])


def about_rows(row: Row) -> Iterator[str]:
    settings, weightless = row.settings, row.details["zero_weight"]
    where = f" where {settings['where']}" if settings["where"] else ""
    eligible = f"{row.n_rows:,} eligible{' units' * (row.units == 'units')}{where}"
    if row.scoring:
        used = "all " * (row.rows_used == row.n_rows) + f"{row.rows_used:,}"
        yield f"{eligible}, {row.n_sampled:,} sampled to fit the models,"
        yield f"{used} scored by them (the evaluation sample)."
    else:
        yield f"{eligible}, {row.n_sampled:,} sampled."
    if count := row.details.get("stands_for"):
        about = "about " * ((row.scoring["rows"] if row.scoring else row.n_sampled) < row.n_rows)
        yield f"By the counts in {settings['frequency']}, they stand for {about}{count:,}."
    if settings["survey_weight"]:
        yield f"The estimate is for the population that the weights in {settings['survey_weight']} describe."
    panel = row.details.get("panel")
    gaps, always = (panel["incomplete"], panel["always_exposed"]) if panel else (0, 0)
    if gaps:
        yield f"{gaps:,} excluded for lacking a period, as by a gap, a late entry or a missing outcome."
    if always:
        yield f"{always:,} excluded for being exposed from the first period."
    if incomplete := row.n_excluded - weightless - gaps - always:
        by_count = sorted(row.details["missing"].items(), key=lambda each: -each[1])
        columns = joined([f"{name}: {count:,}" for name, count in by_count if count], _MOST_NAMED)
        yield f"{incomplete:,} excluded for missing values{f' ({columns})' if columns else ''}."
    if weightless:
        yield f"{weightless:,} excluded for a weight of 0."
    if not row.n_excluded:
        yield "None excluded."


def _about_columns(columns: list[ColumnDetails]) -> Iterator[str]:
    gaps_first = sorted(columns, key=lambda each: not _gaps(each))
    for role, title in _ROLES.items():
        if told := [f"{each['name']} ({_reading(each)})" for each in gaps_first if each["role"] == role]:
            yield f"{title}{'s' * (len(told) > 1)}: {joined(told, _MOST_NAMED)}."


def _reading(column: ColumnDetails, *, named: bool = False) -> str:
    """A number's range or the count of categories, with some names if asked, and what is missing."""
    if column["read_as"] == "number":
        read = f"number, {_range(column['range'])}"
    else:
        read = counted(column["levels"], "category", "categories")
        if named and (names := [each or "(empty)" for each in column["names"]]):
            read += f": {', '.join(names)}{', …' * (len(names) < column['levels'])}"
    return "; ".join(filter(None, [read, _gaps(column)]))


def _gaps(column: ColumnDetails) -> str:
    if column["kept_missing"]:
        how = "filled in" if column["role"] == "covariate" else "missing, and modelled"
        return f"{percent(column['kept_missing'])} {how}"
    return f"{percent(column['missing'])} missing" if column["missing"] else ""


def _range(ends: list[Any] | None) -> str:
    if not ends or isinstance(ends[0], str):  # dates are stored as text
        return " to ".join(ends or ["no value"])
    comma = "," * (max(map(abs, ends)) >= 1e4)  # so that a year is written without one
    return " to ".join(f"{end:{comma}.0f}" if 100 <= abs(end) < 1e15 else f"{end:.3g}" for end in ends)


TOPIC = Topic(_sections, _facts)
