"""What someone would need to repeat the run."""

from typing import Any

from survtmle_spark.report.blocks import Card, Section
from survtmle_spark.report.rows import Row
from survtmle_spark.report.tables import ShownColumn, text_column


def record_section(row: Row) -> Section:
    settings = {
        name: value
        for name, value in row.part("settings").items()
        if value not in (None, []) and not name.startswith("max_")  # limits refuse a run, and never change it
    }
    settings["derive"] = ["=".join(pair) for pair in settings.get("derive", [])]
    seconds = {f"{stage} (seconds)": f"{value:,.1f}" for stage, value in row.part("timings").items()}
    source = {f"input {name}": value for name, value in row.part("input").items()}
    facts = source | {"passes over the table": row.details.get("passes")} | seconds | row.part("versions")
    cards = [
        Card("Settings", table=_pairs("setting", settings), fold="As this run had them"),
        Card("Input, time and versions", table=_pairs("name", facts), fold="As this run recorded them"),
    ]
    return Section("About this run", " ".join(row.details.get("notes", [])), cards)


def _pairs(heading: str, values: dict[str, Any]) -> list[ShownColumn]:
    shown = {name: _plain(value) for name, value in values.items() if value not in (None, [])}
    return [text_column(heading, shown), text_column("value", shown.values())]


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}={_plain(each)}" for name, each in value.items())
    if isinstance(value, list):
        return ", ".join(map(_plain, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
