"""Overlap for a continuous exposure: whether similar rows have the values that each estimand needs."""

from collections.abc import Iterator

from survtmle_spark.report.blocks import Card, Plot, Section, ShownColumn, text_column
from survtmle_spark.report.canvas import BLUE, GREY, Axis, Chart
from survtmle_spark.report.rows import Row, distinct, grouped
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import first_of, percent, sentences
from survtmle_spark.report.topics.dose_response import dose_of
from survtmle_spark.results.details import SupportDetails

_MOST_CHECKS = 6


def _sections(run: StoredRun) -> Iterator[Section]:
    checked = (row for row in run.overall if "support" in row.details.get("diagnostics", ()))
    # Support does not depend on the outcome, and the doses of one curve share a card.
    rows = distinct(checked, lambda row: (row.exposure, row.estimand))
    if groups := grouped(rows, lambda row: (row.exposure, "near" in _support(row) or row.estimand)):
        cards = [
            _doses(each) if "near" in _support(each[0]) else _spreads(each[0])
            for each in groups[:_MOST_CHECKS]
        ]
        text = "The effect of an amount can be told from the covariates only where similar rows differ in it."
        yield Section(
            "Overlap of amounts", sentences(text, first_of(_MOST_CHECKS, len(groups), "checks")), cards
        )


def _support(row: Row) -> SupportDetails:
    return row.details["diagnostics"]["support"]


def _spreads(row: Row) -> Card:
    support, title = _support(row), f"Overlap for {row.estimand}: {row.assigned}"
    if "edges" not in support:  # a subgroup's row stores no histograms
        return Card(title, _variance_left(row))
    if "unsupported" not in support:
        plot = _histograms(support, f"{row.assigned}, from its mean", "among all rows", "among similar rows")
        return Card(title, f"{_variance_left(row)} The slope rests on that part alone.", [plot])
    plot = _histograms(support, f"{row.assigned}, from what is expected", "as it is", "shifted")
    caption = (
        "The two shapes should cover much the same range. The shift takes "
        f"{percent(support['unsupported'])} of the rows to an amount that similar rows hardly ever have."
    )
    return Card(title, caption, [plot])


def _histograms(support: SupportDetails, title: str, before: str, after: str) -> Plot:
    edges, tallest = support["edges"], max(*support["before"], *support["after"])
    chart = Chart("spreads", Axis(edges[0], edges[-1], title), Axis.of_shares(1.08 * tallest))
    chart.bars(edges, support["before"], GREY, before)
    chart.bars(edges, support["after"], BLUE, after, fill=False)
    return chart.plot()


def _doses(rows: list[Row]) -> Card:
    first, doses, shares = rows[0], list(map(dose_of, rows)), [_support(row)["unsupported"] for row in rows]
    chart = Chart("support", Axis.around(doses, first.exposure), Axis.of_shares(1.08 * max(*shares, 0.1)))
    chart.axes.vlines(doses, 0, shares, BLUE)
    chart.dots(doses, shares, BLUE, "rows for which the dose is out of reach", size=34)
    units = "clusters" if first.settings["cluster"] else "rows"
    table = [
        text_column("dose", (row.details["estimand"]["level"] for row in rows)),
        ShownColumn("out of reach for", list(map(percent, shares))),
        ShownColumn(f"{units} near it", [f"{_support(row)['near']:,}" for row in rows]),
    ]
    caption = f"A dose is out of a row's reach if similar rows hardly ever have it. {_variance_left(first)}"
    return Card(f"Overlap for the curve: {first.assigned}", caption, [chart.plot()], table, "By dose")


def _variance_left(row: Row) -> str:
    return (
        f"The covariates leave {percent(_support(row)['variance_left'])} of the variance of {row.assigned}."
    )


TOPIC = Topic(_sections)
