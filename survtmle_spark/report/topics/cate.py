"""Who gains most: conditional effects (CATE), judged by the effect in each fifth of a ranking (GATES)."""

from collections.abc import Iterator

import numpy as np

from survtmle_spark.report.blocks import Card, Fact, Plot, Section, ShownColumn, text_column
from survtmle_spark.report.canvas import BLUE, GREY, Chart
from survtmle_spark.report.digits import number, p_clause, percent
from survtmle_spark.report.rows import Row
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.scales import Axis
from survtmle_spark.report.text import joined, sentences
from survtmle_spark.results.details import DriverDetails, GroupEffectDetails
from survtmle_spark.table.labels import MISSING_LABEL

_MOST_PLOTTED, _MOST_SUMMARISED = 2, 8  # pairs of an exposure and an outcome
_TERM = "A row's effect is its conditional average treatment effect (CATE)."
_FIFTHS = ["highest", "2", "3", "4", "lowest"]


def _ranked(run: StoredRun) -> list[Row]:
    return [row for row in run.overall if "who_gains" in row.details]


def _facts(run: StoredRun) -> list[Fact]:
    rows = _ranked(run)[:_MOST_SUMMARISED]
    return [("Who gains", [_about(row), _TERM * (row is rows[-1])]) for row in rows]


def _sections(run: StoredRun) -> Iterator[Section]:
    if rows := _ranked(run):
        judged = [row for row in rows[:_MOST_PLOTTED] if "fifths" in row.details["who_gains"]]
        cards = [card for row in judged for card in _cards(row, named=len(rows) > 1)]
        yield Section("Who gains most?", sentences(*map(_about, rows), _TERM), cards)


def _effects_differ(row: Row) -> bool:
    return row.details["who_gains"]["p_value"] < 1 - row.level


def _about(row: Row) -> str:
    stored, effect = row.details["who_gains"], f"effect of {row.exposure} on {row.outcome}"
    if "obstacle" in stored:
        return f"Whether the {effect} differs between rows cannot be judged: {stored['obstacle']}."
    test = p_clause(stored["p_value"])
    if not _effects_differ(row):
        return f"There is no clear sign that the {effect} differs between rows ({test})."
    ends = stored["fifths"][0], stored["fifths"][-1]
    top, bottom = (f"{number(each['estimate'], each['std_error'])} ({_interval(each)})" for each in ends)
    drivers = joined([each["covariate"] for each in stored["drivers"][:3]])
    return (
        f"The {effect} differs between rows ({test}). It is {top} in the fifth ranked highest, and {bottom} "
        f"in the lowest.{f' It depends most on {drivers}.' if drivers else ''}"
    )


def _interval(effect: GroupEffectDetails) -> str:
    return " to ".join(number(end, effect["std_error"]) for end in (effect["ci_lower"], effect["ci_upper"]))


def _with_intervals(effects: list[GroupEffectDetails]) -> np.ndarray:
    return np.array([(each["estimate"], each["ci_lower"], each["ci_upper"]) for each in effects])


def _cards(row: Row, *, named: bool) -> Iterator[Card]:
    stored, of = row.details["who_gains"], f": {row.exposure} on {row.outcome}" if named else ""
    table = [
        text_column("fifth", _FIFTHS),
        ShownColumn("effect", [number(each["estimate"], each["std_error"]) for each in stored["fifths"]]),
        ShownColumn(row.interval_name, [_interval(each) for each in stored["fifths"]]),
    ]
    caption = (
        f"Sorted group effects (GATES) on {stored['rows']:,} rows, each ranked by a model that never saw it."
    )
    plot = _fifths_plot(stored["fifths"], average=stored["gain"][-1]["estimate"])
    yield Card(f"The effect in each fifth{of}", caption, [plot], table, "The figures")
    if _effects_differ(row):
        caption = f"The change in the mean of {row.outcome} over all rows, against exposing none."
        yield Card(f"The gain from exposing the top share{of}", caption, [_gain_plot(stored["gain"])])
        if stored["drivers"]:
            yield _drivers(stored["drivers"], of)


def _fifths_plot(fifths: list[GroupEffectDetails], average: float) -> Plot:
    effects = _with_intervals(fifths)
    x = Axis(
        -0.5, len(fifths) - 0.5, "fifth of the rows, by predicted effect", fixed=dict(enumerate(_FIFTHS))
    )
    chart = Chart("fifths", x, Axis.around([*effects.ravel(), 0]))
    chart.dashed(y=0)
    chart.intervals(range(len(fifths)), effects)
    chart.explain(BLUE, "measured effect")
    chart.line([x.low, x.high], [average, average], GREY, "average")
    return chart.plot()


def _gain_plot(gain: list[GroupEffectDetails]) -> Plot:
    shares = [0, *(each["share"] for each in gain)]
    values, lows, highs = np.vstack([np.zeros(3), _with_intervals(gain)]).T
    chart = Chart("gain", Axis.of_shares(title="share of the rows exposed"), Axis.around([*lows, *highs]))
    chart.band(shares, lows, highs)
    chart.line(shares, values, BLUE, "highest ranked first", marker="o", markersize=4)
    chart.line([0, 1], [0, values[-1]], GREY, "at random")
    return chart.plot()


def _drivers(drivers: list[DriverDetails], of: str) -> Card:
    def typical(value: float | str | None, other: float | str | None) -> str:
        if isinstance(value, float) and isinstance(other, float):
            return number(value, abs(value - other))
        return MISSING_LABEL if value is None else str(value)

    table = [
        text_column("covariate", (each["covariate"] for each in drivers)),
        text_column("highest fifth", (typical(each["top"], each["bottom"]) for each in drivers)),
        text_column("lowest fifth", (typical(each["bottom"], each["top"]) for each in drivers)),
        ShownColumn("share", [percent(each["share"]) for each in drivers]),
    ]
    caption = (
        "A number's mean in each fifth, or the category that most sets it apart, and the covariate's share "
        "of the differences in predicted effect. Changing a covariate need not change the effect."
    )
    return Card(f"What the effect depends on{of}", caption, table=table, wide=True)


TOPIC = Topic(_sections, _facts)
