"""Overlap (positivity) of the propensity score, and the balance of the covariates between the arms."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import logit

from survtmle_spark.errors import DataError
from survtmle_spark.report.blocks import Card, Plot, Section, ShownColumn, text_column
from survtmle_spark.report.canvas import BLUE, GREY, MUTED, ORANGE, WASH, Axis, Chart, share_label
from survtmle_spark.report.rows import Row, distinct, read_rows
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import counted, percent, rough
from survtmle_spark.results.details import BalanceDetails, OverlapDetails

_MOST_PLOTTED = 3  # exposures or levels. All of them get a line in a table
_MOST_BALANCES = 12
_BALANCED = 0.1  # the usual rule of thumb for a standardised difference
_ROUND_CHANCES = (0.25, 0.1, 0.03, 0.01, 0.001, 1e-4, 1e-6)


def _sections(run: StoredRun) -> Iterator[Section]:
    lead, in_column = run.lead, isinstance(run.lead.settings["propensity"], str)
    if not in_column and (lead.randomised or not lead.details["question"]["covariates"]):
        return  # every row has the same propensity score
    # The propensity score does not depend on the outcome, so one row speaks for each exposure or level.
    compared = distinct(filter(_is_checked, run.overall), _name)
    cards: list[Card] = []
    for row in compared[:_MOST_PLOTTED]:
        suffix = f": {_name(row)}" if len(compared) > 1 else ""
        cards += [_overlap(row, suffix), *_balance(row, suffix)]
    if len(compared) > _MOST_PLOTTED:
        cards.append(_every_exposure(compared))
    if cards:
        text = "An effect can be told from the covariates only where exposed and unexposed rows look alike."
        yield Section("Overlap (positivity) and balance", text, cards)


def _is_checked(row: Row) -> bool:
    """The reference level needs no check of its own, because it is in every other level's."""
    question, diagnostics = row.details["question"], row.details.get("diagnostics")
    return bool(diagnostics and "overlap" in diagnostics and question["exposed"] != question["reference"])


def _name(row: Row) -> str:
    return f"{row.exposure}={row.details['question']['exposed']}" if row.has_levels else row.assigned


def _overlap(row: Row, suffix: str) -> Card:
    diagnostics, question = row.details["diagnostics"], row.details["question"]
    level = question["exposed"] if row.has_levels else None
    exposed = question["exposed"] if question["binary_exposure"] else f"not {question['reference']}"
    meaning = "" if level else f"Exposed means that {row.exposure} is {exposed}. "
    if row.assigned != row.exposure:
        meaning = f"Here the exposure is the instrument, {row.assigned}. "
    bounded = counted(diagnostics["bounded_rows"], "sampled row") if diagnostics["bounded_rows"] else "No row"
    caption = (
        f"{meaning}The two shapes should cover the same range. "
        f"{bounded} had a chance so extreme that it was bounded."
    )
    return Card(f"Overlap{suffix}", caption, [_overlap_plot(diagnostics["overlap"], level)])


def _overlap_plot(histogram: OverlapDetails, level: str | None) -> Plot:
    """With more than two levels, one level is drawn against all the others."""
    edges = logit(np.clip(histogram["edges"], 1e-12, 1 - 1e-12))
    title = f"chance of {'that level' if level else 'exposure'}, given the covariates"
    tallest = 1.08 * max(*histogram["exposed"], *histogram["unexposed"])
    x = Axis(edges[0], edges[-1], title, fixed=_chance_ticks(edges[0], edges[-1]))
    chart = Chart(
        "overlap", x, Axis(-tallest, tallest, label=lambda share: share_label(abs(share))), height=226
    )
    chart.bars(edges, histogram["exposed"], BLUE, level or "exposed")
    chart.bars(edges, np.negative(histogram["unexposed"]), ORANGE, "other levels" if level else "unexposed")
    chart.axes.axhline(0, color="white", linewidth=1)
    return chart.plot()


def _chance_ticks(low: float, high: float) -> dict[float, str]:
    """Round chances by their logits, far enough apart for their labels."""
    ticks: dict[float, str] = {}
    for chance in [0.5, *(each for small in _ROUND_CHANCES for each in (small, 1 - small))]:
        place = logit(chance)
        if low - 1e-9 <= place <= high + 1e-9 and all(abs(place - each) > (high - low) / 8 for each in ticks):
            ticks[place] = share_label(chance)
    return dict(sorted(ticks.items()))


def _balance(row: Row, suffix: str) -> Iterator[Card]:
    covariates, question = row.details["diagnostics"]["balance"], row.details["question"]
    if covariates:
        which = f", for the {_MOST_BALANCES} that differ most" if len(covariates) > _MOST_BALANCES else ""
        arms = f"{question['exposed']} and {question['reference']}" if row.has_levels else "the arms"
        before, after = _largest_imbalances(row)
        caption = (
            f"The difference between {arms} in each covariate{which}. Weighting by the chance of exposure "
            f"takes the largest from {before} to {after}; within ±{_BALANCED} (shaded) is commonly called "
            "balanced."
        )
        yield Card(f"Balance{suffix}", caption, [_balance_plot(covariates[:_MOST_BALANCES])])


def _differences(covariates: list[BalanceDetails]) -> np.ndarray:
    """The standardised differences before weighting, and those after."""
    return np.array([(each["before"], each["after"]) for each in covariates], dtype=float).reshape(-1, 2).T


def _largest_imbalances(row: Row) -> list[str]:
    differences = _differences(row.details["diagnostics"]["balance"])
    return [rough(max(np.abs(each), default=math.nan)) for each in differences]


def _balance_plot(covariates: list[BalanceDetails]) -> Plot:
    (before, after), lines = _differences(covariates), np.arange(len(covariates))
    x = Axis.around([*before, *after, -_BALANCED, _BALANCED], "standardised difference")
    names = Axis.of_names([each["covariate"] for each in covariates])
    chart = Chart("balance", x, names, height=min(228, 40 * len(lines)))
    chart.axes.axvspan(-_BALANCED, _BALANCED, color=WASH, zorder=0)
    chart.axes.axvline(0, color=MUTED, linewidth=1)
    chart.axes.hlines(lines, before, after, GREY, linewidth=1)
    chart.dots(before, lines, GREY, "before weighting", size=44)
    chart.dots(after, lines, BLUE, "after", size=54)
    return chart.plot()


def _every_exposure(rows: list[Row]) -> Card:
    diagnostics = [row.details["diagnostics"] for row in rows]
    top_shares = [each["influence"]["share_of_variance"][0] for each in diagnostics]
    table = [
        text_column("exposure", map(_name, rows)),
        ShownColumn("rows bounded", [f"{each['bounded_rows']:,}" for each in diagnostics]),
        ShownColumn("imbalance before", [_largest_imbalances(row)[0] for row in rows]),
        ShownColumn("after", [_largest_imbalances(row)[1] for row in rows]),
        ShownColumn("top row's variance", [percent(each) for each in top_shares]),
    ]
    caption = (
        f"The first {_MOST_PLOTTED} are plotted above. Imbalance is the largest standardised difference."
    )
    return Card("Every exposure", caption, table=table, wide=True)


def balance_table(results: pd.DataFrame) -> pd.DataFrame:
    """The table of `Result.balance`. Estimates that weight two arms in the same way share their rows."""
    blocks, absent = [], [math.nan, math.nan]  # Older runs stored no means or spreads.
    for row in read_rows(results):
        question, covariates = row.details["question"], row.details.get("diagnostics", {}).get("balance")
        if covariates and question["exposed"] != question["reference"]:
            instrument = row.details["estimand"].get("instrument")
            keys = {
                "exposure": instrument or row.exposure,
                "level": None if instrument else question["exposed"],
            }
            block = pd.DataFrame(
                keys | {"estimand": row.estimand, "covariate": [each["covariate"] for each in covariates]}
            )
            block[["mean_reference", "mean_exposed"]] = [each.get("means", absent) for each in covariates]
            block[["sd_reference", "sd_exposed"]] = [each.get("spreads", absent) for each in covariates]
            block[["before", "after"]] = [(each["before"], each["after"]) for each in covariates]
            blocks.append(block.sort_values("covariate"))
    if not blocks:
        raise DataError("Balance compares covariates between arms, and this result lacks one or the other.")
    return pd.concat(
        distinct(blocks, lambda each: each.drop(columns="estimand").to_json()), ignore_index=True
    )


TOPIC = Topic(_sections)
