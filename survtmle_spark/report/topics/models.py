"""The nuisance models and their learners, and how much of the variance a few influential rows carry."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from survtmle_spark.report.blocks import Card, Fact, Plot, Section, ShownColumn, text_column
from survtmle_spark.report.canvas import BLUE, GREY, INK, MUTED, ORANGE, TEAL, Axis, Chart, short_count
from survtmle_spark.report.rows import Row, as_float, distinct, grouped
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import ABSENT, counted, joined, percent, sentences
from survtmle_spark.results.details import LearnerDetails, ModelDetails

_ROLES = {
    "exposure": "chance of exposure",
    "dose": "size of exposure",
    "observed": "chance of an outcome",
    "outcome_rest": "outcome less its slope",
}
_MOST_PLOTTED = 3  # pairs of an exposure and an outcome
_LEAST_LABELLED_WEIGHT = 0.15


def _facts(run: StoredRun) -> list[Fact]:
    return [("Learners", _about_learners(run)), ("Targeting", _about_targeting(run.lead))]


def _sections(run: StoredRun) -> Iterator[Section]:
    checked = (row for row in run.overall if row.subgroup is None and "diagnostics" in row.details)
    fits = distinct(checked, lambda row: (row.exposure, row.outcome))
    cards: list[Card] = []
    for row in fits[:_MOST_PLOTTED]:
        cards += _learners(row, f": {row.exposure} and {row.outcome}" if len(fits) > 1 else "")
        cards.append(_influence(row, f": {row.question_name}" if run.several_questions else ""))
    if cards:
        some = f"The plots are of {_MOST_PLOTTED} of the {len(fits):,} fits." * (len(fits) > _MOST_PLOTTED)
        yield Section(
            "Models and influence", sentences(*_about_learners(run), *_about_targeting(run.lead), some), cards
        )


def _name(row: Row, model: ModelDetails, *, averaged: bool = False) -> str:
    """With `averaged`, the models of all of an exposure's levels go by one name."""
    name, arm = _ROLES.get(model["role"], model["role"]), model["arm"]
    if row.assigned != row.exposure:  # the instrument stands in the exposure's place
        values = row.details["estimand"].get("instrument_values")
        side = f" if {row.assigned} is {values[arm == 'exposed']}" if arm and values else ""
        return name.replace("exposure", row.assigned) + side
    if arm is None:
        return name
    if row.settings.get("unit"):
        name = "chance of starting" if model["role"] == "exposure" else "change in the outcome"
        return f"{name} (mean over periods)" if averaged else f"{name} in {arm}"
    if not row.has_levels:
        return f"{name} if {arm}"
    if averaged:
        return f"{name} (mean over levels)"
    return f"chance of {arm}" if model["role"] == "exposure" else f"{name} at {arm}"


def _about_learners(run: StoredRun) -> Iterator[str]:
    lead, folds = run.lead, run.lead.details["folds"]
    if len({(row.exposure, row.outcome) for row in run.rows}) > 1 and lead.details["models"]:
        yield f"These are the models for {lead.exposure} and {lead.outcome}."
    by_name = grouped(lead.details["models"], lambda model: _name(lead, model, averaged=True))
    mixtures = {_name(lead, models[0], averaged=True): _mixture(lead, models) for models in by_name}
    for alike in grouped(mixtures, mixtures.get):
        names = joined(alike)
        yield f"{names[0].upper()}{names[1:]}: {mixtures[alike[0]]}."
    if any("network" in each for each in mixtures.values()):
        yield "The network learnt from the scored rows too."
    fitted = f"cross-fitted in {folds} folds" if folds > 1 else "not cross-fitted"
    yield f"These nuisance models were {fitted}."
    chance = _name(lead, {"role": "exposure", "arm": None, "key": ""})
    if lead.randomised:
        yield f"The {chance} (the propensity score) was given, not fitted."
    elif any(model["role"] == "exposure" for model in lead.details["models"]):
        yield f"The {chance} is the propensity score."


def _mixture(row: Row, models: list[ModelDetails]) -> str:
    """The learners of these models, by their mean weight."""
    weights: dict[str, float] = {}
    for each in (each for model in models for each in row.details["learners"][model["key"]]):
        weights[each["name"]] = weights.get(each["name"], 0.0) + each["weight"] / len(models)
    used = sorted((name for name in weights if weights[name] >= 0.005), key=lambda name: -weights[name])
    if len(used) == 1:
        return "a constant" if used == ["mean"] else used[0]
    return ", ".join(f"{name} {weights[name]:.0%}" for name in used)


def _about_targeting(row: Row) -> Iterator[str]:
    targeting = row.details.get("targeting", {})
    if "gamma_n" in targeting and "iterations" in targeting:
        gamma, sigma = as_float(targeting["gamma_n"]), as_float(targeting.get("sigma_n"))
        steps = counted(targeting["iterations"], "iteration")
        yield f"The paper's method, in {steps}: Γ_n = {gamma:.3g}, Σ_n = {sigma:.4g}."


def _learners(row: Row, suffix: str) -> Iterator[Card]:
    models = {_name(row, model): row.details["learners"][model["key"]] for model in row.details["models"]}
    lines, title = [(name, each) for name in models for each in models[name]], f"Learners{suffix}"
    table = [
        text_column("model", (name for name, _ in lines)),
        text_column("learner", (each["name"] for _, each in lines)),
        ShownColumn("loss", [f"{loss:.4g}" if (loss := each.get("loss")) else ABSENT for _, each in lines]),
        ShownColumn("weight", [f"{each['weight']:.0%}" for _, each in lines]),
    ]
    if len(lines) > len(models):
        caption = "Each model is the mixture of its learners with the least out-of-fold loss."
        yield Card(title, caption, [_weights_plot(models)], table, "The losses")
    elif lines:
        yield Card(title, "Each model has one learner. Losses of different models do not compare.", [], table)


def _weights_plot(models: dict[str, list[LearnerDetails]]) -> Plot:
    names = dict.fromkeys(each["name"] for learners in models.values() for each in learners)
    colours = dict(zip(names, cycle((ORANGE, TEAL, BLUE, MUTED, INK, GREY))))
    height = len(models) * (52 if len(models) <= 4 else 40)
    chart = Chart(
        "learners", Axis.of_shares(1, "weight in the model"), Axis.of_names([*models]), height=height
    )
    for line, learners in enumerate(models.values()):
        weights = np.array([each["weight"] for each in learners])
        fill = [colours[each["name"]] for each in learners]
        bars = chart.axes.barh(line, weights, 0.56, weights.cumsum() - weights, color=fill)
        labels = [f"{each:.0%}" if each >= _LEAST_LABELLED_WEIGHT else "" for each in weights]
        chart.axes.bar_label(bars, labels, label_type="center", color="white")
    chart.legend += [(colour, name) for name, colour in colours.items()]
    return chart.plot()


def _influence(row: Row, suffix: str) -> Card:
    influence = row.details["diagnostics"]["influence"]
    counts, shares = influence["top_rows"], influence["share_of_variance"]
    x = Axis.around(counts, "the most influential rows", short_count, log=True)
    chart, even = Chart("influence", x, Axis.of_shares(1.04)), np.geomspace(1, counts[-1], 60)
    chart.line(counts, shares, BLUE, "share of the variance", marker="o", markersize=4.5)
    chart.line(even, even / counts[-1], GREY, "if all rows were alike")
    caption = (
        f"The most influential row carries {percent(shares[0])} of the sample's variance. An interval that "
        "rests on a few rows may not hold."
    )
    return Card(f"Influence{suffix}", caption, [chart.plot()])


TOPIC = Topic(_sections, _facts)
