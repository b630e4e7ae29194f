"""Could it be confounding, and who gains most?"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from survtmle_spark.report.blocks import Card, Section
from survtmle_spark.report.digits import ABSENT, number, percent
from survtmle_spark.report.follow_up import (
    about_confounding,
    about_gains,
    confounded,
    effects_differ,
    interval_of,
    times,
    with_gains,
)
from survtmle_spark.report.plots.follow_up import contours, effect_by_fifth, gain_curve
from survtmle_spark.report.rows import Row
from survtmle_spark.report.tables import ShownColumn, labels_for, question_name, text_column
from survtmle_spark.table.labels import MISSING_LABEL

_MOST_PLOTTED = 2  # exposures and outcomes
_MOST_LISTED = 200


def follow_up_sections(rows: list[Row], lead: Row) -> Iterator[Section]:
    if measured := [row for row in rows if row.part("sensitivity")]:
        yield _confounding(measured, lead if lead in measured else measured[0])
    if ranked := with_gains(rows):
        cards = [card for row in ranked[:_MOST_PLOTTED] for card in _gains(row, named=len(ranked) > 1)]
        yield Section("Who gains most?", " ".join(map(about_gains, ranked)), cards)


def _confounding(rows: list[Row], lead: Row) -> Section:
    cards = [_contours(lead)] if confounded(lead) else []
    if len(rows) > 1:
        fold = "What it would take for each estimate"
        cards.append(Card("Every estimate", table=_every_estimate(rows[:_MOST_LISTED]), fold=fold, wide=True))
    about = f"This is for the {question_name(lead)}. " if len({row.question for row in rows}) > 1 else ""
    return Section("Could it be confounding?", about + about_confounding(lead), cards)


def _contours(row: Row) -> Card:
    stored = row.part("sensitivity")
    erasing, benchmarks = stored["robustness_value"], stored.get("benchmarks", [])
    plot = contours(erasing, stored["robustness_of_interval"], benchmarks, (row.exposure, row.outcome))
    caption = "Each share is of what the covariates leave unexplained."
    card = Card("What a confounder could do", caption, [plot], wide=True)
    if not benchmarks:
        shares = [float(f"{erasing * part:.1g}") for part in (0.1, 0.4, 1)]
        supposed = [
            {"outcome_share": each, "exposure_share": each} for each in dict.fromkeys(shares) if each < 1
        ]
        cure = " The benchmark setting puts named covariates on this plot."
        return replace(card, table=_supposing(row, supposed), caption=caption + cure)
    table = [
        text_column("as strong as", (each["covariate"] for each in benchmarks)),
        ShownColumn("times to erase", [times(each) for each in benchmarks]),
        *_supposing(row, benchmarks),
    ]
    return replace(card, table=table)


def _supposing(row: Row, confounders: list[Any]) -> list[ShownColumn]:
    bounded = confounded(row)
    assert bounded is not None

    def interval(each: Mapping[str, float]) -> str:
        if each["exposure_share"] == 1:
            return "any"
        return " to ".join(map(row.shown, bounded.bounds(each["outcome_share"], each["exposure_share"])[2:]))

    return [
        ShownColumn("of exposure", [percent(each["exposure_share"]) for each in confounders]),
        ShownColumn("of outcome", [percent(each["outcome_share"]) for each in confounders]),
        ShownColumn(row.interval_name, [interval(each) for each in confounders]),
    ]


def _every_estimate(rows: list[Row]) -> list[ShownColumn]:
    def shown(row: Row, share: str, ratio: str) -> str:
        stored = row.part("sensitivity")
        if share in stored:
            return percent(stored[share])
        return f"E-value {number(stored[ratio], 0.1)}" if stored.get(ratio) else ABSENT

    heading, labels = labels_for(rows)
    if any(row.subgroup for row in rows):
        alone = len({row.question for row in rows}) == 1
        heading = "subgroup" if alone else f"{heading}, subgroup"
        labels = [
            ("" if alone else f"{label}, ") + (row.subgroup or "everyone")
            for label, row in zip(labels, rows, strict=True)
        ]
    return [
        text_column(heading, labels),
        ShownColumn("to erase it", [shown(row, "robustness_value", "e_value") for row in rows]),
        ShownColumn(
            "for its interval", [shown(row, "robustness_of_interval", "e_value_of_interval") for row in rows]
        ),
    ]


def _gains(row: Row, *, named: bool) -> Iterator[Card]:
    stored, of = row.part("who_gains"), f": {row.exposure} on {row.outcome}" if named else ""
    if "fifths" not in stored:
        return
    fifths = stored["fifths"]
    table = [
        text_column("fifth", ["highest", "2", "3", "4", "lowest"]),
        ShownColumn("effect", [number(each["estimate"], each["std_error"]) for each in fifths]),
        ShownColumn(row.interval_name, [interval_of(each) for each in fifths]),
    ]
    caption = f"Measured on {stored['rows']:,} rows, each ranked by a model that never saw it."
    plot = effect_by_fifth(fifths, stored["gain"][-1]["estimate"])
    yield Card(f"The effect in each fifth{of}", caption, [plot], table, "The figures")
    if effects_differ(row):
        caption = f"The change in the mean of {row.outcome} over all rows, against exposing none."
        yield Card(f"The gain from exposing the top share{of}", caption, [gain_curve(stored["gain"])])
        if stored["drivers"]:
            yield _drivers(stored["drivers"], of)


def _drivers(drivers: list[Any], of: str) -> Card:
    def typical(each: Mapping[str, Any], end: str) -> str:
        if isinstance(each[end], float):
            return number(each[end], abs(each["top"] - each["bottom"]))
        return MISSING_LABEL if each[end] is None else str(each[end])

    table = [
        text_column("covariate", (each["covariate"] for each in drivers)),
        text_column("highest fifth", (typical(each, "top") for each in drivers)),
        text_column("lowest fifth", (typical(each, "bottom") for each in drivers)),
        ShownColumn("share", [percent(each["share"]) for each in drivers]),
    ]
    caption = (
        "A number's mean in each fifth, or the category that most sets it apart, and the covariate's share "
        "of the differences in predicted effect. Changing a covariate need not change the effect."
    )
    return Card(f"What the effect depends on{of}", caption, table=table, wide=True)
