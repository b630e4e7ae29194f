"""The sample: how it was spread over the strata, and what that gained."""

import math
from typing import Any

from survtmle_spark.report.blocks import Card, Section
from survtmle_spark.report.digits import percent, rough
from survtmle_spark.report.how_reached import about_clusters, about_design, about_rows
from survtmle_spark.report.plots.design import MOST_NAMED_STRATA, strata_curve, strata_shares, width_against_n
from survtmle_spark.report.rows import Row, as_float
from survtmle_spark.report.tables import ShownColumn, question_name, text_column
from survtmle_spark.report.text import joined
from survtmle_spark.table.labels import natural_order

_MOST_LISTED_STRATA = 200


def design_section(rows: list[Row], lead: Row) -> Section:
    drawn = lead.part("design")["kind"] not in ("all", "sample")
    cards = [_strata(lead.part("design"))] if drawn and len(lead.part("design")["strata"]) > 1 else []
    if drawn and lead.part("precision").get("by_n") and lead.scoring.get("sample_std_error", 0) is not None:
        cards.append(_width(lead, named=len({row.question for row in rows}) > 1))
    parts = {"Rows": about_rows(lead), "Design": about_design(rows, lead), "Clusters": about_clusters(lead)}
    texts = {label: " ".join(each) for label, each in parts.items()}
    return Section("The sample", " ".join(f"{label}: {text}" for label, text in texts.items() if text), cards)


def _strata(design: dict[str, Any]) -> Card:
    names = design["variables"]
    strata = [each | {"label": _bare(each["label"], names)} for each in design["strata"]]
    strata.sort(key=lambda each: natural_order(each["label"]))
    caption = "Rows of a stratum with h above 1 are drawn more often than others, and weigh less in the fit."
    plot = strata_shares(strata) if len(strata) <= MOST_NAMED_STRATA else strata_curve(strata)
    listed, fold = strata, "The strata in numbers"
    if len(strata) > _MOST_LISTED_STRATA:
        listed = sorted(strata, key=lambda each: -each["sampled"])[:_MOST_LISTED_STRATA]
        fold = f"The {len(listed)} most sampled of {len(strata):,} strata"
    total = sum(each["rows"] for each in strata)
    table = [
        text_column(", ".join(names) or "stratum", (each["label"] for each in listed)),
        ShownColumn("rows", [f"{each['rows']:,}" for each in listed]),
        ShownColumn("of table", [percent(each["rows"] / total) for each in listed]),
        ShownColumn("sampled", [f"{each['sampled']:,}" for each in listed]),
        ShownColumn("of sample", [percent(each["sampled"] / design["n"]) for each in listed]),
        ShownColumn("h", [rough(each["h"]) for each in listed]),
    ]
    return Card(f"Strata of {joined(names)}" if names else "Strata", caption, [plot], table, fold)


def _bare(label: str, names: list[str]) -> str:
    """The values alone, since the title names the columns."""
    for at, name in enumerate(names):
        label = label.replace(f", {name}=", ", ", 1) if at else label.removeprefix(f"{name}=")
    return label


def _width(row: Row, *, named: bool) -> Card:
    by_n, z = row.part("precision")["by_n"], row.critical_value
    own = z * as_float(row.scoring.get("sample_std_error", row.std_error))
    caption = (
        f"The expected half-width of the {row.interval_name}{' of the logarithm' if row.log_scale else ''}"
        f"{f', for the {question_name(row)}' if named else ''}. This sample gave {row.spread(own)}"
    )
    if not row.scoring:
        caption += (
            f", and all {row.n_rows:,} rows would give about {row.spread(as_float(by_n[-1]['half_width']))}."
        )
    else:
        caption += f" by itself, and scoring {row.rows_used:,} rows gave {row.spread(z * row.std_error)}. "
        caption += _left_to_gain(row)
    scored = (row.rows_used, z * row.std_error) if row.scoring else None
    plot = width_against_n(by_n, (row.n_sampled, own), scored, percentage=row.scale == "percentage")
    return Card("What more rows would buy", caption, [plot])


def _left_to_gain(row: Row) -> str:
    if row.rows_used == row.n_rows:
        return "That is every row, so a larger n could only improve the models."
    best = row.critical_value * math.sqrt(max(row.std_error**2 - row.scoring.get("variance_draw", 0.0), 0))
    return f"With whole_table, all {row.n_rows:,} would give about {row.spread(best)} from these models."
