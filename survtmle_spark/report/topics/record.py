"""What someone would need to repeat the run: its settings, input, timings and versions."""

from collections.abc import Iterator
from typing import Any

from survtmle_spark.report.blocks import Card, Fact, Section, ShownColumn, text_column
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import sentences

_ENGINES = {"spark": "Spark.", "embedded": "Embedded, without Spark."}


def _facts(run: StoredRun) -> list[Fact]:
    details = run.lead.details
    return [("Engine", [_ENGINES.get(details["input"].get("engine", ""), "")]), ("Notes", details["notes"])]


def _sections(run: StoredRun) -> Iterator[Section]:
    details = run.lead.details
    # A limit can refuse a run but never changes its result, so the limits are left out.
    settings = {name: value for name, value in details["settings"].items() if not name.startswith("max_")}
    settings["derive"] = ["=".join(pair) for pair in details["settings"]["derive"]]
    recorded = {
        **{f"input {name}": value for name, value in details["input"].items()},
        "passes over the table": details["passes"],
        **{f"{stage} (seconds)": f"{value:,.1f}" for stage, value in details["timings"].items()},
        **details["versions"],
    }
    cards = [
        Card("Settings", table=_pairs("setting", settings), fold="As this run had them"),
        Card("Input, time and versions", table=_pairs("name", recorded), fold="As this run recorded them"),
    ]
    yield Section("About this run", sentences(*details["notes"]), cards)


def _pairs(heading: str, values: dict[str, Any]) -> list[ShownColumn]:
    shown = {name: _plain(value) for name, value in values.items() if value not in (None, [])}
    return [text_column(heading, shown), text_column("value", shown.values())]


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}={_plain(each)}" for name, each in value.items())
    if isinstance(value, list):
        return ", ".join(map(_plain, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


TOPIC = Topic(_sections, _facts)
