"""For an exposure that is an amount: its curves, and each estimand's own check of overlap."""

from typing import Any

from survtmle_spark.report.blocks import Card, Section
from survtmle_spark.report.digits import percent
from survtmle_spark.report.plots import doses as plots
from survtmle_spark.report.rows import Row, overall
from survtmle_spark.report.tables import ShownColumn, grouped, text_column

_MOST_CURVES = 8
_MOST_CHECKS = 6


def curves_section(rows: list[Row]) -> Section:
    at_doses = [row for row in rows if row.found and "dose" in row.part("estimand")]
    by_curve = grouped(at_doses, lambda row: (row.exposure, row.outcome, row.subgroup))
    curves = [sorted(each, key=plots.dose_of) for each in by_curve if len(each) > 1]
    curves.sort(key=lambda each: each[0].subgroup is not None)
    together = rows[0].part("settings").get("simultaneous")
    text = (
        "The mean outcome if every row had the same dose. The dots are the estimates, and the line only "
        f"joins them. The band holds at {'all of them together' if together else 'each of them by itself'}."
    )
    if len(curves) > _MOST_CURVES:
        text += f" The first {_MOST_CURVES} of {len(curves):,} curves are shown."
    return Section("Dose and response", text, [_curve(each) for each in curves[:_MOST_CURVES]])


def support_section(rows: list[Row]) -> Section:
    # What is supported does not depend on the outcome.
    checked = [
        each[0] for each in grouped(filter(_support, overall(rows)), lambda row: (row.exposure, row.estimand))
    ]
    groups = grouped(checked, lambda row: (row.exposure, "dose" in row.part("estimand") or row.estimand))
    cards = [
        _doses(each) if "near" in _support(each[0]) else _spreads(each[0]) for each in groups[:_MOST_CHECKS]
    ]
    text = "The effect of an amount can be told from the covariates only where similar rows differ in it."
    if len(groups) > _MOST_CHECKS:
        text += f" The first {_MOST_CHECKS} of {len(groups):,} checks are shown."
    return Section("Overlap of amounts", text, cards)


def _support(row: Row) -> dict[str, Any]:
    return row.part("diagnostics").get("support") or {}


def _curve(rows: list[Row]) -> Card:
    first = rows[0]
    doubtful = [any(code.startswith("dose_") for code in row.details["warning_codes"]) for row in rows]
    within = "" if first.subgroup is None else f", in {first.subgroup}"
    return Card(f"{first.outcome} by {first.exposure}{within}", "", [plots.curve(rows, doubtful)])


def _spreads(row: Row) -> Card:
    support, title = _support(row), f"Overlap for {row.estimand}: {row.exposure}"
    if "edges" not in support:  # a subgroup's row
        return Card(title, _variance_left(row))
    if "unsupported" not in support:
        plot = plots.spreads(
            support, f"{row.exposure}, from its mean", "among all rows", "among similar rows"
        )
        return Card(title, f"{_variance_left(row)} The slope rests on that part alone.", [plot])
    plot = plots.spreads(support, f"{row.exposure}, from what is expected", "as it is", "shifted")
    caption = (
        "The two shapes should cover much the same range. The shift takes "
        f"{percent(support['unsupported'])} of the rows to an amount that similar rows hardly ever have."
    )
    return Card(title, caption, [plot])


def _doses(rows: list[Row]) -> Card:
    shares = [_support(row)["unsupported"] for row in rows]
    table = [
        text_column("dose", (row.part("estimand")["level"] for row in rows)),
        ShownColumn("out of reach for", list(map(percent, shares))),
        ShownColumn(
            f"{'clusters' if rows[0].part('clusters') else 'rows'} near it",
            [f"{_support(row)['near']:,}" for row in rows],
        ),
    ]
    caption = f"A dose is out of a row's reach if similar rows hardly ever have it. {_variance_left(rows[0])}"
    plot = plots.unsupported(rows, shares)
    return Card(f"Overlap for the curve: {rows[0].exposure}", caption, [plot], table, "By dose")


def _variance_left(row: Row) -> str:
    return (
        f"The covariates leave {percent(_support(row)['variance_left'])} of the variance of {row.exposure}."
    )
