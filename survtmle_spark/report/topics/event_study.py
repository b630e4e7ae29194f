"""A panel: its event study with a simultaneous band, the test of earlier trends, and each cohort's effect."""

from collections.abc import Iterator

import numpy as np

from survtmle_spark.report.blocks import Card, Fact, Plot, Section, ShownColumn, text_column
from survtmle_spark.report.canvas import BLUE, GREY, ORANGE, Axis, Chart
from survtmle_spark.report.rows import Row, as_float
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import counted, first_of, p_clause, sentences

_MOST_PLOTTED = 8


def _facts(run: StoredRun) -> list[Fact]:
    row = run.lead
    return [("Panel", _about_panel(row)), ("Trends", [_about_trends(row)])] if "panel" in row.details else []


def _about_panel(row: Row) -> Iterator[str]:
    panel, settings = row.details["panel"], row.settings
    periods, used, (controls, *cohorts) = panel["periods"], panel["periods_used"], panel["units"].values()
    yield f"{len(periods):,} periods, from {periods[0]} to {periods[-1]}."
    yield f"{counted(sum(cohorts), 'unit')} in {counted(len(cohorts), 'cohort')} became exposed."
    others = "" if settings["controls"] == "never" else ", and those not yet exposed"
    if used == len(periods):
        yield f"The controls are the {controls:,} that did not{others}."
    else:
        yield f"The controls are the {controls:,} that were exposed last{others}."
        yield f"From {periods[used]} on there are no controls, so those periods are not used."
    if not panel["evenly_spaced"]:
        yield "The periods are unevenly spaced, and the time since the start counts each as one."
    if row.details["question"]["covariates"]:
        yield f"Covariates are as of {periods[0]}."


def _about_trends(row: Row) -> str:
    test = row.details["panel"]["trend_test"]
    if not test or test["p_value"] is None:
        return "There are too few earlier periods, or exposed units in them, to test the earlier trends."
    verdict = (
        "The trends differ" if test["p_value"] < 1 - row.level else "No clear sign that the trends differ"
    )
    return (
        f"{verdict} before the start ({counted(test['df'], 'period')} tested, {p_clause(test['p_value'])})."
    )


def _sections(run: StoredRun) -> Iterator[Section]:
    if overall := [row for row in run.rows if row.found and "panel" in row.details]:
        overall.sort(key=lambda row: row.subgroup is not None)
        studies = [_study(run, row) for row in overall[:_MOST_PLOTTED]]
        text = sentences(*_about_panel(overall[0]), first_of(_MOST_PLOTTED, len(overall), "event studies"))
        yield Section("Event study", text, [*studies, *_cohorts(run)])


def _study(run: StoredRun, row: Row) -> Card:
    same = (each for each in run.rows if (each.outcome, each.subgroup) == (row.outcome, row.subgroup))
    events = [each for each in same if each.found and "since" in each.details["estimand"]]
    caption = (
        "Each effect is against the period before the start. The band holds for all periods together. "
        "Different cohorts stand behind different periods, and fewer behind the outer ones."
    )
    within = "" if row.subgroup is None else f", in {row.subgroup}"
    plots = [_plot(row, events)] if events else []
    return Card(f"The effect on {row.outcome}{within}", caption, plots, verdict=_about_trends(row))


def _plot(overall: Row, events: list[Row]) -> Plot:
    points = [(row.details["estimand"]["since"], *row.with_interval, row.std_error) for row in events]
    since, value, low, high, error = np.array(sorted([*points, (-1, 0, 0, 0, 0)])).T
    reach = overall.details["panel"]["band"] * error
    x = Axis.around(since, "periods since the start", lambda place: f"{place:g}" * (place % 1 == 0))
    chart = Chart("event study", x, Axis.around([*(value - reach), *(value + reach)]), height=246)
    chart.band(since, value - reach, value + reach, label=f"{100 * overall.level:g}% simultaneous band")
    chart.dashed(x=-0.5, y=0)
    colours = [BLUE if each >= 0 else GREY if each == -1 else ORANGE for each in since]
    chart.intervals(since, np.column_stack([value, low, high]), colours)
    chart.explain(ORANGE, "before the start")
    chart.explain(BLUE, f"after it, each with its {overall.interval_name}")
    return chart.plot()


def _cohorts(run: StoredRun) -> Iterator[Card]:
    for row in (row for row in run.rows if row.subgroup is None and "cohorts" in row.details):
        cohorts, units = row.details["cohorts"], list(row.details["panel"]["units"].values())[1:]
        effects = [(as_float(each["estimate"]), as_float(each["std_error"])) for each in cohorts]
        table = [
            text_column("first exposed", (each["start"] for each in cohorts)),
            ShownColumn("units", [f"{each:,}" for each in units]),
            ShownColumn("effect", [row.shown(*each) for each in effects]),
            ShownColumn("standard error", [row.spread(error) for _, error in effects]),
        ]
        caption = "With few units in a cohort, its standard error is too small." * (min(units) < 15)
        yield Card(f"The effect on {row.outcome}, by cohort", caption, table=table)


TOPIC = Topic(_sections, _facts, _cohorts)
