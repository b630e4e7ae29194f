"""The sampling design: how the rows were drawn, and what that and the clusters did to the precision."""

import math
from collections.abc import Iterator

import numpy as np

from survtmle_spark.report.blocks import Card, Fact, Plot, Section, ShownColumn, text_column
from survtmle_spark.report.canvas import BLUE, GREY, MUTED, ORANGE, TEAL, Axis, Chart, short_count
from survtmle_spark.report.rows import Row, as_float
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import counted, joined, number, percent, rough, sentences
from survtmle_spark.report.topics.table import about_rows
from survtmle_spark.results.details import DesignDetails, StratumDetails
from survtmle_spark.table.labels import natural_order

_DESIGNS = {
    "optimal": "Optimal over {strata}, from a pilot of {pilot_n:,} rows.",
    "uniform": "Uniform: every eligible row had about the same chance of being drawn.",
    "given": "The h that was given, over {strata}.",
    "reuse": "The h of run {reused_from}, reused over {strata}.",
    "all": "Every eligible row was used, so nothing was left to the draw.",
    "sample": "The sample came already drawn, and every row of it was used.",
}
_NEGLIGIBLE = 0.05  # as a relative change in precision
_NEAR_FLOOR = 0.9  # of the standard error
_MUCH_UNUSED = 0.7  # the share of the standard error that using every row would leave
_MOST_NAMED_STRATA, _MOST_LISTED_STRATA = 16, 200


def _draw_matters(row: Row) -> bool:
    """Once every row of an experiment is scored, it hardly matters which ones trained the models."""
    return not (row.randomised and row.rows_used == row.n_rows)


def _about_draw(run: StoredRun) -> Iterator[Fact]:
    if _draw_matters(run.lead):
        yield "Design", _about_design(run)
        yield "Scoring", _about_scoring(run.lead)
    yield "Clusters", _about_clusters(run.lead)


def _sections(run: StoredRun) -> Iterator[Section]:
    lead, design, cards = run.lead, run.lead.details["design"], []
    if design["kind"] not in ("all", "sample") and _draw_matters(lead):
        cards = [*_strata(design), *_width(run)]
    facts = [("Rows", about_rows(lead)), *_about_draw(run)]
    texts = (f"{label}: {text}" for label, each in facts if (text := sentences(*each)))
    yield Section("The sample", sentences(*texts), cards)


def _about_design(run: StoredRun) -> Iterator[str]:
    lead, design = run.lead, run.lead.details["design"]
    variables = f" of {joined(design['variables'])}" if design.get("variables") else ""
    strata = counted(len(design["strata"]), "stratum", "strata") + variables
    yield _DESIGNS[design["kind"]].format_map({**design, "strata": strata})
    alone = "The fitted sample alone" if lead.scoring else "It"
    same = "To match the fitted sample alone," if lead.scoring else "For the same precision"
    needs = f"{same} a uniform draw would need"
    gains = [row.design_gain for row in run.overall if row.design_gain]
    by_subgroup = [row.design_gain for row in run.rows if row.subgroup and row.design_gain]
    if design["kind"] == "optimal" and len(design["strata"]) == 1 and lead.subgroup is None:
        yield "One stratum leaves nothing to choose, so the draw was uniform: name `strata` to gain more."
    elif by_subgroup and lead.subgroup is None:
        everyone = f", and {_between(gains)} times for everyone" if gains else ""
        yield "It weighs each subgroup's precision too."
        yield f"{needs} {_between(by_subgroup)} times as many rows for a subgroup{everyone}."
    elif len(set(map(rough, gains))) > 1:
        yield f"{needs} {_between(gains)} times as many rows, depending on the estimate."
    elif gains and abs(gains[0] - 1) < _NEGLIGIBLE:
        yield "A uniform draw would have been about as precise."
    elif gains:
        if gains[0] < 1:
            yield f"{alone} did worse than a uniform draw."
        yield f"{needs} {rough(gains[0])} times as many rows, about {rough(gains[0] * design['n'])}."


def _between(values: list[float]) -> str:
    return " to ".join(dict.fromkeys([rough(min(values)), rough(max(values))]))


def _about_clusters(row: Row) -> Iterator[str]:
    if not (clusters := row.details.get("clusters")):
        return
    every = row.details["design"]["kind"] == "all" or (row.scoring and row.scoring["rows"] == row.n_rows)
    among = "" if every else f" among the {'scored' if row.scoring else 'sampled'} rows"
    yield f"{clusters['count']:,} of {joined(row.settings['cluster'])}{among}."
    cost, floor = as_float(clusters["cost"]), as_float(clusters["floor"])
    if abs(cost - 1) >= _NEGLIGIBLE:
        yield f"The standard error is {rough(cost)} times that of independent rows."
    else:
        yield "They cost next to no precision."
    if row.rows_used < row.n_rows and floor >= _NEAR_FLOOR:
        yield (
            f"Even every row would leave {percent(floor)} of it, so a larger n would not help: "
            "only more clusters would."
        )


def _about_scoring(row: Row) -> Iterator[str]:
    if not (scoring := row.scoring):
        return
    if scoring["summed"]:
        yield f"The estimate was finished on all {row.n_rows:,} rows."
    estimate, std_error = row.sample_alone
    if not math.isnan(estimate):
        yield (
            f"The sample alone gave {row.shown(estimate, std_error)}, with a standard error of "
            f"{row.spread(std_error)} against {row.spread(row.std_error)} now"
            f"{' (both of the logarithm)' if row.log_scale else ''}."
        )
    if unseen := scoring["unseen_rows"]:
        about = "About " * (scoring["rows"] < row.n_rows)
        yield f"{about}{counted(unseen, 'row')} had a category or a value that the sample never saw."


def about_interval(run: StoredRun) -> Iterator[str]:
    lead, found = run.lead, [row for row in run.rows if row.std_error >= 0]
    if error := lead.details.get("model_error"):
        plain = error["plain_std_error"]
        if plain and (widening := math.hypot(1, error["allowance"] / plain) - 1) >= 0.005:
            yield f"The interval was widened by {percent(widening)} for the models' error (the bias margin)."
        elif error["drift"]:
            yield "The interval needed no widening for the models' error (no bias margin)."
    if (interval := lead.details.get("interval")) and interval["freedom"]:
        yield f"The interval uses Student's t with {interval['freedom']:,.0f} degrees of freedom."
    if lead.simultaneous:
        yield (
            f"All {sum(row.std_error > 0 for row in found):,} intervals hold together at "
            f"{100 * lead.level:.6g}%, so each reaches {lead.critical_value:.2f} standard errors. "
            "The p-values are each estimate's own."
        )
    yield from _unused_precision(lead)
    if (asked := lead.settings["half_width"]) and found:
        widest = max(found, key=lambda row: row.critical_value * row.std_error)
        reached = widest.critical_value * widest.std_error
        yield (
            f"A half-width of {asked:g} was asked for, and {'' if reached <= asked else 'not '}reached: "
            f"{'the widest' if len(found) > 1 else 'it'} is {number(reached, reached / 10)}"
            f"{' on the log scale' if widest.log_scale else ''}."
        )


def _unused_precision(row: Row) -> Iterator[str]:
    """Advice for a run whose interval is wide because it left rows out, unless that width was asked for."""
    if row.rows_used >= row.n_rows or not row.std_error > 0 or row.settings["half_width"]:
        return
    of_draw = (row.scoring or row.details["precision"])["variance_draw"]
    left = math.sqrt(max(1 - of_draw / row.std_error**2, 0))
    if left > _MUCH_UNUSED:
        return
    failed = row.details.get("pass_failed")
    if row.settings["method"] == "paper" or "whole_table" not in row.spec.supports or failed:
        cure = "Raise `n`"
    else:
        cure = "Set `whole_table: true`" + ", and `folds` to 3 or more," * ((row.settings["folds"] or 3) < 3)
    best = row.spread(left * row.std_error)
    yield f"Using all {row.n_rows:,} rows could bring the standard error down to {best}."
    yield f"{cure} to gain that precision."


def _strata(design: DesignDetails) -> Iterator[Card]:
    if len(design["strata"]) < 2:
        return
    names = design["variables"]
    strata: list[StratumDetails] = [
        {**each, "label": _values(each["label"], names)} for each in design["strata"]
    ]
    strata.sort(key=lambda each: natural_order(each["label"]))
    caption = "Rows of a stratum with h above 1 are drawn more often than others, and weigh less in the fit."
    plot = _shares_plot(strata) if len(strata) <= _MOST_NAMED_STRATA else _cumulative_plot(strata)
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
    yield Card(f"Strata of {joined(names)}" if names else "Strata", caption, [plot], table, fold)


def _values(label: str, names: list[str]) -> str:
    """A stratum's label without the names of the columns, which the card's title gives."""
    for at, name in enumerate(names):
        label = label.replace(f", {name}=", ", ", 1) if at else label.removeprefix(f"{name}=")
    return label


def _shares(strata: list[StratumDetails]) -> np.ndarray:
    """Each stratum's share of the table, and of the sample."""
    counts = np.array([(each["rows"], each["sampled"]) for each in strata], dtype=float)
    return (counts / counts.sum(axis=0)).T


def _shares_plot(strata: list[StratumDetails]) -> Plot:
    shares, names = _shares(strata), Axis.of_names([each["label"] for each in strata])
    x = Axis.of_shares(1.04 * shares.max(), "share of the rows")
    chart = Chart("strata", x, names, height=np.clip(208, 22 * len(strata), 52 * len(strata)), right=62)
    chart.legend += [(GREY, "table"), (BLUE, "sample")]
    for line, each in enumerate(strata):
        chart.axes.barh([line - 0.17, line + 0.17], shares[:, line], 0.3, color=[GREY, BLUE])
        chart.axes.text(1.03 * x.high, line, f"h {rough(each['h'])}", va="center", color=MUTED)
    return chart.plot()


def _cumulative_plot(strata: list[StratumDetails]) -> Plot:
    table, sample = _shares(sorted(strata, key=lambda each: -each["h"])).cumsum(axis=1)
    x = Axis.of_shares(title="share of the table, from the highest h down")
    chart = Chart("strata", x, Axis.of_shares())
    chart.line([0, *table], [0, *sample], BLUE, "share of the sample")
    chart.line([0, 1], [0, 1], GREY, "in a uniform draw")
    return chart.plot()


def _width(run: StoredRun) -> Iterator[Card]:
    row = run.lead
    std_error = row.sample_alone[1] if row.scoring else row.std_error
    if math.isnan(std_error) or not (by_n := row.details["precision"].get("by_n")):
        return
    z = row.critical_value
    caption = (
        f"The expected half-width of the {row.interval_name}{' of the logarithm' if row.log_scale else ''}"
        f"{f', for the {row.question_name}' if run.several_questions else ''}. "
        f"This sample gave {row.spread(z * std_error)}"
    )
    if not row.scoring:
        caption += f", and all {row.n_rows:,} rows would give about {row.spread(by_n[-1]['half_width'])}."
    else:
        caption += f" by itself, and scoring {row.rows_used:,} rows gave {row.spread(z * row.std_error)}."
    if row.rows_used == row.n_rows:
        caption += " That is every row, so a larger n could only improve the models."
    yield Card("What more rows would buy", caption, [_width_plot(row, z * std_error)])


def _width_plot(row: Row, of_sample: float) -> Plot:
    by_n, reached = row.details["precision"]["by_n"], row.critical_value * row.std_error
    curves = [(each["n"], each["half_width"], each["uniform_half_width"]) for each in by_n]
    sizes, designed, uniform = np.array(curves, dtype=float).T
    x = Axis.around([*sizes, row.n_sampled, row.rows_used], "rows used", short_count, log=True)
    top = 1.05 * np.nanmax([*designed, *uniform, of_sample, reached])
    chart = Chart("width", x, Axis.of_shares(top) if row.scale == "percentage" else Axis(0, top))
    chart.line(sizes, designed, BLUE, "this design")
    chart.line(sizes, uniform, GREY, "uniform draw")
    chart.dots(row.n_sampled, of_sample, ORANGE, "this sample", size=80)
    if row.scoring:
        chart.dots(row.rows_used, reached, TEAL, "scored rows", size=80)
    return chart.plot()


TOPIC = Topic(_sections, lambda run: [*_about_draw(run), ("Precision", about_interval(run))])
