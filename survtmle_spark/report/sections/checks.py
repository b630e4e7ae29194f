"""The checks on the fit. The first few fits get plots, and every exposure or level gets a line in a table."""

import math
from collections.abc import Iterator

from survtmle_spark.report.blocks import Card, Section
from survtmle_spark.report.digits import percent, rough
from survtmle_spark.report.how_reached import about_learners, model_name
from survtmle_spark.report.plots import diagnostics as plots
from survtmle_spark.report.rows import Row, as_float
from survtmle_spark.report.tables import ShownColumn, grouped, in_order, question_name, text_column
from survtmle_spark.report.text import counted

_MOST_PLOTTED = 3


def overlap_section(rows: list[Row]) -> Section:
    # The chance of exposure does not depend on the outcome. The reference's side is in every comparison.
    checked = [
        row
        for row in in_order(rows)
        if "overlap" in row.part("diagnostics")
        and row.part("question").get("exposed") != row.part("question")["reference"]
    ]
    compared = [each[0] for each in grouped(checked, _compared)]
    cards: list[Card] = []
    for row in compared[:_MOST_PLOTTED]:
        suffix = f": {_compared(row)}" if len(compared) > 1 else ""
        cards += [_overlap(row, suffix), *_balance(row, suffix)]
    if len(compared) > _MOST_PLOTTED:
        cards.append(_every_exposure(compared))
    text = "An effect can be told from the covariates only where exposed and unexposed rows look alike."
    return Section("Overlap and balance", text, cards)


def models_section(rows: list[Row], lead: Row) -> Section:
    checked = [row for row in in_order(rows) if row.subgroup is None and row.part("diagnostics")]
    fits = [each[0] for each in grouped(checked, lambda row: (row.exposure, row.outcome))]
    several = len({row.question for row in rows}) > 1
    cards: list[Card] = []
    for row in fits[:_MOST_PLOTTED]:
        cards += _learners(row, f": {row.exposure} and {row.outcome}" if len(fits) > 1 else "")
        cards.append(_influence(row, f": {question_name(row)}" if several else ""))
    text = " ".join(about_learners(rows, lead))
    if len(fits) > _MOST_PLOTTED:
        text += f" The plots are of {_MOST_PLOTTED} of the {len(fits):,} fits."
    return Section("Models and influence", text, cards)


def _compared(row: Row) -> str:
    return f"{row.exposure}={row.part('question')['exposed']}" if row.has_levels else row.exposure


def _overlap(row: Row, suffix: str) -> Card:
    diagnostics, question = row.part("diagnostics"), row.part("question")
    level = question["exposed"] if row.has_levels else None
    exposed = question["exposed"] if question["binary_exposure"] else f"not {question['reference']}"
    meaning = "" if level else f"Exposed means that {row.exposure} is {exposed}. "
    bounded = counted(diagnostics["bounded_rows"], "sampled row") if diagnostics["bounded_rows"] else "No row"
    caption = (
        f"{meaning}The two shapes should cover the same range. "
        f"{bounded} had a chance so extreme that it was bounded."
    )
    return Card(f"Overlap{suffix}", caption, [plots.overlap(diagnostics["overlap"], level)])


def _balance(row: Row, suffix: str) -> Iterator[Card]:
    covariates = row.part("diagnostics")["balance"]
    if covariates:
        which = (
            f", for the {plots.MOST_BALANCES} that differ most"
            if len(covariates) > plots.MOST_BALANCES
            else ""
        )
        question = row.part("question")
        arms = (
            f"between {question['exposed']} and {question['reference']}"
            if row.has_levels
            else "between the arms"
        )
        caption = (
            f"The difference {arms} in each covariate{which}. Weighting by the chance of exposure takes the "
            f"largest from {rough(_imbalance(row, 'before'))} to {rough(_imbalance(row, 'after'))}; "
            f"within ±{plots.BALANCED} (shaded) is commonly called balanced."
        )
        yield Card(f"Balance{suffix}", caption, [plots.balance(covariates)])


def _imbalance(row: Row, when: str) -> float:
    return max((abs(as_float(each[when])) for each in row.part("diagnostics")["balance"]), default=math.nan)


def _every_exposure(checked: list[Row]) -> Card:
    diagnostics = [row.part("diagnostics") for row in checked]
    table = [
        text_column("exposure", map(_compared, checked)),
        ShownColumn("rows bounded", [f"{each['bounded_rows']:,}" for each in diagnostics]),
        ShownColumn("imbalance before", [rough(_imbalance(row, "before")) for row in checked]),
        ShownColumn("after", [rough(_imbalance(row, "after")) for row in checked]),
        ShownColumn(
            "top row's variance", [percent(each["influence"]["share_of_variance"][0]) for each in diagnostics]
        ),
    ]
    caption = (
        f"The first {_MOST_PLOTTED} are plotted above. Imbalance is the largest standardised difference."
    )
    return Card("Every exposure", caption, table=table, wide=True)


def _learners(row: Row, suffix: str) -> Iterator[Card]:
    learners, title = row.part("learners"), f"Learners{suffix}"
    lines = [(role, each) for role, candidates in learners.items() for each in candidates]
    table = [
        text_column("model", (model_name(role) for role, _ in lines)),
        text_column("learner", (each["name"] for _, each in lines)),
        ShownColumn("loss", [f"{as_float(each.get('loss')):.4g}" for _, each in lines]),
        ShownColumn("weight", [f"{each['weight']:.0%}" for _, each in lines]),
    ]
    if len(lines) > len(learners):
        caption = "Each model is the mixture of its learners with the least out-of-fold loss."
        yield Card(title, caption, [plots.learner_weights(learners)], table, "The losses")
    elif lines:
        yield Card(
            title, "Each model has one learner. Losses of different models do not compare.", table=table
        )


def _influence(row: Row, suffix: str) -> Card:
    concentration = row.part("diagnostics")["influence"]
    caption = (
        f"The most influential row carries {percent(concentration['share_of_variance'][0])} of the sample's "
        "variance. An interval that rests on a few rows may not hold."
    )
    return Card(f"Influence{suffix}", caption, [plots.influence(concentration)])
