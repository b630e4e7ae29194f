"""The same question in the other runs of the results table."""

from collections.abc import Iterator
from datetime import timezone

import numpy as np

from survtmle_spark.report.blocks import Card, Plot, Section, ShownColumn, text_column
from survtmle_spark.report.canvas import BLUE, GREY, ORANGE, Axis, Chart
from survtmle_spark.report.rows import Row, grouped, read_rows
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import counted, first_of, moment, sentences
from survtmle_spark.report.topics.estimates import axis_for

_MOST_QUESTIONS = 4
_MOST_RUNS = 366


def _sections(run: StoredRun) -> Iterator[Section]:
    everyone = run.results[run.results["subgroup"].isna()].sort_values("created_at", kind="stable")
    found = sorted((row for row in read_rows(everyone) if row.found), key=lambda row: row.as_of)
    by_question = {runs[0].question: runs for runs in grouped(found, lambda row: row.question)}
    if repeated := [row for row in run.overall if len(by_question.get(row.question, ())) > 1]:
        text = (
            "The runs in this results table with the same estimand, exposure and outcome, by their `as_of` "
            "or else by when they were made (UTC). Their data and their other settings may differ."
        )
        cards = [_card(by_question[row.question], row) for row in repeated[:_MOST_QUESTIONS]]
        yield Section(
            "Over time", sentences(text, first_of(_MOST_QUESTIONS, len(repeated), "such questions")), cards
        )


def _card(runs: list[Row], current: Row) -> Card:
    position = next((at for at, row in enumerate(runs) if row.run_id == current.run_id), len(runs))
    shown = runs[min(position, max(len(runs) - _MOST_RUNS, 0)) :][:_MOST_RUNS]
    latest = shown[::-1]
    table = [
        text_column("run", (row.run_id for row in latest)),
        ShownColumn("estimate", [row.shown(row.estimate) for row in latest]),
        ShownColumn("interval", [row.interval for row in latest]),
        ShownColumn("as of", [moment(row.as_of) for row in latest]),
    ]
    caption = counted(len(shown), "run") + (f" of {len(runs):,}." if len(runs) > len(shown) else ".")
    return Card(current.question_name, caption, [_plot(shown, current)], table, wide=True)


def _plot(runs: list[Row], current: Row) -> Plot:
    from matplotlib import dates

    days, intervals = dates.date2num([row.as_of for row in runs]), [row.with_interval for row in runs]
    pad = max(0.06 * float(np.ptp(days)), 3 / 86_400)
    chart = Chart("time", Axis(days.min() - pad, days.max() + pad, fixed={}), axis_for(current, intervals))
    locator = dates.AutoDateLocator(timezone.utc, minticks=2, maxticks=7)
    chart.axes.xaxis.set(
        major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, timezone.utc)
    )
    chart.line(days, [row.estimate for row in runs], GREY, linewidth=1)
    chart.intervals(days, intervals, [ORANGE if row.run_id == current.run_id else BLUE for row in runs])
    chart.dashed(y=current.no_effect)
    chart.legend += [(ORANGE, "this run"), (BLUE, "other runs")]
    return chart.plot()


TOPIC = Topic(_sections)
