"""Who gains most: conditional effects (CATE), judged by the effect in each fifth of a ranking (GATES)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from survtmle_spark.report.blocks import Card, Fact, Plot, Section, ShownColumn, text_column
from survtmle_spark.report.canvas import BLUE, GREY, Axis, Chart
from survtmle_spark.report.rows import Row
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import joined, number, p_clause, percent, sentences
from survtmle_spark.results.details import CateDetails, DriverDetails, GroupEffectDetails, PolicyDetails
from survtmle_spark.table.labels import MISSING_LABEL

_MOST_PLOTTED, _MOST_SUMMARISED = 4, 8  # rankings
_FIFTHS = ["highest", "2", "3", "4", "lowest"]


@dataclass(frozen=True)
class _Ranking:
    """The rows, ranked by the predicted effect of one level on one outcome."""

    row: Row
    stored: CateDetails
    cost: float

    @property
    def name(self) -> str:
        level = f" = {self.stored['level']}" if "level" in self.stored else ""
        return f"{self.row.exposure}{level} on {self.row.outcome}"

    @property
    def effects_differ(self) -> bool:
        return self.stored["p_value"] < 1 - self.row.level


def _rankings(run: StoredRun) -> Iterator[_Ranking]:
    for row in run.overall:
        if stored := row.details.get("who_gains"):
            costs = list(stored["policy"]["costs"].values()) if "policy" in stored else [0.0, 0.0]
            yield from (
                _Ranking(row, *each) for each in zip(stored.get("levels", [stored]), costs[1:], strict=True)
            )


def _rules(run: StoredRun) -> list[str]:
    """A rule raises the outcome, which not everyone wants. So it is told only to those who ask for one."""
    return [
        _about_rule(row, policy)
        for row in run.overall
        if (policy := row.details.get("who_gains", {}).get("policy"))
        and (row.has_levels or row.settings.get("cost") is not None or row.settings.get("model_output"))
    ]


def _facts(run: StoredRun) -> list[Fact]:
    gains: list[Fact] = [
        ("Who gains", [_about(each), "" if at else "Rows are ranked by their conditional effect (CATE)."])
        for at, each in enumerate(islice(_rankings(run), _MOST_SUMMARISED))
    ]
    return [*gains, *(("Targeting", [each]) for each in _rules(run)[:_MOST_SUMMARISED])]


def _sections(run: StoredRun) -> Iterator[Section]:
    if rankings := list(_rankings(run)):
        judged = [each for each in rankings[:_MOST_PLOTTED] if "fifths" in each.stored]
        cards = [card for each in judged for card in _cards(each, named=len(rankings) > 1)]
        yield Section("Who gains most?", sentences(*map(_about, rankings), *_rules(run)), cards)


def _about(ranking: _Ranking) -> str:
    stored, effect = ranking.stored, f"effect of {ranking.name}"
    if "obstacle" in stored:
        return f"Whether the {effect} differs between rows cannot be judged: {stored['obstacle']}."
    test = p_clause(stored["p_value"])
    if not ranking.effects_differ:
        return f"There is no clear sign that the {effect} differs between rows ({test})."
    top, bottom = _with_interval(stored["fifths"][0]), _with_interval(stored["fifths"][-1])
    drivers = joined([each["covariate"] for each in stored["drivers"][:3]])
    return (
        f"The {effect} differs between rows ({test}). It is {top} in the fifth ranked highest, and {bottom} "
        f"in the lowest.{f' It depends most on {drivers}.' if drivers else ''}"
    )


def _about_rule(row: Row, policy: PolicyDetails) -> str:
    reference, single = next(iter(policy["costs"])), policy["single_arm"]
    shares = joined([f"{arm} on {percent(share)}" for arm, share in policy["shares"].items() if share])
    net = " net of cost" * any(policy["costs"].values())
    told = [
        f"To raise {row.outcome}{net}, the best rule (policy) sets {row.exposure} to {shares} of the rows."
    ]
    if "value" in policy and policy["shares"][reference] < 1 - 1e-9:
        best = ", the best single arm" * (single == reference)
        told.append(f"It gains {_with_interval(policy['value'])} a row over {reference} for all{best}.")
    if advantage := policy.get("advantage"):
        if single != reference:
            told.append(f"Over {single} for all, the best single arm, it gains {_with_interval(advantage)}.")
        if advantage["ci_lower"] <= 0:
            told.append("So it is not clearly better than one arm for all.")
    return sentences(*told)


def _with_interval(effect: GroupEffectDetails) -> str:
    return f"{number(effect['estimate'], effect['std_error'])} ({_interval(effect)})"


def _interval(effect: GroupEffectDetails) -> str:
    return " to ".join(number(end, effect["std_error"]) for end in (effect["ci_lower"], effect["ci_upper"]))


def _with_intervals(effects: list[GroupEffectDetails]) -> np.ndarray:
    return np.array([(each["estimate"], each["ci_lower"], each["ci_upper"]) for each in effects])


def _cards(ranking: _Ranking, *, named: bool) -> Iterator[Card]:
    row, stored, of = ranking.row, ranking.stored, f": {ranking.name}" if named else ""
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
    net = ", less the cost" * bool(ranking.cost)
    caption = f"The change in the mean of {row.outcome} over all rows{net}, from exposing only the top share."
    yield Card(f"The uplift curve{of}", caption, [_gain_plot(stored["gain"], ranking.cost)])
    if ranking.effects_differ and stored["drivers"]:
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


def _gain_plot(gain: list[GroupEffectDetails], cost: float) -> Plot:
    shares = [0, *(each["share"] for each in gain)]
    values, lows, highs = np.vstack([np.zeros(3), _with_intervals(gain)]).T - cost * np.array(shares)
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
