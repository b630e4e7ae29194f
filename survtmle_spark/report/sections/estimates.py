"""The headline figures, the estimates, and the same question in other runs."""

from collections.abc import Iterator

import pandas as pd

from survtmle_spark.report.answer import estimand_name
from survtmle_spark.report.blocks import Card, Section, Tile
from survtmle_spark.report.digits import percent, rough
from survtmle_spark.report.how_reached import about_interval, about_scoring, about_targeting, gain
from survtmle_spark.report.plots.estimates import forest, over_time
from survtmle_spark.report.rows import Row, read_rows
from survtmle_spark.report.tables import (
    EstimateTable,
    ShownColumn,
    estimate_tables,
    grouped,
    in_order,
    question_name,
    text_column,
)
from survtmle_spark.report.text import clipped, counted

_MOST_FORESTS = 8
_MOST_HISTORIES = 4
_MOST_RUNS = 366


def tiles(rows: list[Row], lead: Row) -> Iterator[Tile]:
    if lead.found:
        yield Tile(estimand_name(lead), lead.shown(lead.estimate), f"{lead.interval_name} {lead.interval}")
    excluded = f"{lead.n_excluded:,} more were excluded" if lead.n_excluded else "none excluded"
    yield Tile("Eligible rows", f"{lead.n_rows:,}", excluded)
    sampled = f"{percent(lead.n_sampled / max(lead.n_rows, 1))} of those"
    yield Tile("Fitted rows" if lead.scoring else "Sampled rows", f"{lead.n_sampled:,}", sampled)
    if lead.scoring:
        share = lead.rows_used / max(lead.n_rows, 1)
        remark = "every eligible row" if share == 1 else f"{percent(share)} of the eligible"
        yield Tile("Scored rows", f"{lead.rows_used:,}", remark)
    if (clusters := lead.part("clusters")) and clusters["cost"]:
        yield Tile("Clusters", f"{clusters['count']:,}", f"{rough(clusters['cost'])}× the standard error")
    elif not lead.scoring:  # the gain is the fitted sample's, so it says little of an estimate from more rows
        yield from _gain(rows, lead)


def _gain(rows: list[Row], lead: Row) -> Iterator[Tile]:
    """A design for subgroups spends everyone's precision on the neediest one, and is judged by that."""
    gains = {row: each for row in rows if row.question == lead.question and (each := gain(row))}
    if subgroups := [row for row in gains if row.subgroup]:
        neediest = max(subgroups, key=lambda row: row.std_error**2 * gains[row])
        remark = f"for {clipped(neediest.subgroup or '', 24)}, the subgroup that needs it most"
        yield Tile("Gain over a uniform draw", f"{rough(gains[neediest])}×", remark)
    elif lead in gains:
        remark = f"worth {rough(gains[lead] * lead.n_sampled)} uniform rows"
        yield Tile("Gain over a uniform draw", f"{rough(gains[lead])}×", remark)


def estimates_section(rows: list[Row], lead: Row) -> Section:
    tables = estimate_tables(rows)
    if len(rows) == 1:
        cards = [_lone(tables[0], lead)]
    else:
        cards = [_several(table, plotted=at < _MOST_FORESTS) for at, table in enumerate(tables)]
    text = [*about_scoring(lead), *about_interval(rows, lead), *about_targeting(lead)]
    return Section("Estimates", " ".join(text), cards)


def _lone(table: EstimateTable, row: Row) -> Card:
    beside_uniform = gain(row) and not row.scoring
    caption = (
        "The grey line is the width to expect from a uniform draw of as many rows." if beside_uniform else ""
    )
    return Card(question_name(row), caption, forest(table), table.columns[1:], wide=True)


def _several(table: EstimateTable, *, plotted: bool) -> Card:
    title = table.title or "For everyone"
    if plotted:
        return Card(title, table.note, forest(table), table.columns, wide=True)
    return Card(title, table.note, table=table.columns, fold="The estimates", wide=True)


def history_section(results: pd.DataFrame, rows: list[Row]) -> Section:
    """Empty unless another run answered one of this run's questions."""
    everyone = results[results["subgroup"].isna()].sort_values("created_at", kind="stable")
    found = (row for row in read_rows(everyone) if row.found)
    by_question = {runs[0].question: runs for runs in grouped(found, lambda row: row.question)}
    repeated = [row for row in in_order(rows) if len(by_question.get(row.question, ())) > 1]
    cards = [_history(by_question[row.question], row) for row in repeated[:_MOST_HISTORIES]]
    text = (
        "The runs in this results table with the same estimand, exposure and outcome, by when each was made "
        "(UTC). Their data and their other settings may differ."
    )
    if len(repeated) > _MOST_HISTORIES:
        text += f" The first {_MOST_HISTORIES} of {len(repeated):,} such questions are shown."
    return Section("Over time", text, cards)


def _history(runs: list[Row], current: Row) -> Card:
    position = next((at for at, row in enumerate(runs) if row.run_id == current.run_id), len(runs))
    start = min(position, max(len(runs) - _MOST_RUNS, 0))
    shown = runs[start : start + _MOST_RUNS]
    latest = shown[::-1]
    table = [
        text_column("run", (row.run_id for row in latest)),
        ShownColumn("estimate", [row.shown(row.estimate) for row in latest]),
        ShownColumn("interval", [row.interval for row in latest]),
        ShownColumn("made", [f"{row.created_at:%Y-%m-%d %H:%M}" for row in latest]),
    ]
    caption = counted(len(shown), "run") + (f" of {len(runs):,}." if len(runs) > len(shown) else ".")
    return Card(question_name(current), caption, [over_time(shown, current)], table, wide=True)
