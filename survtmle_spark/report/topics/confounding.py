"""Sensitivity analysis: how strong a hidden confounder would have to be to erase an estimate."""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from survtmle_spark.analyses.sensitivity import ConfoundedEstimate
from survtmle_spark.errors import DataError, SettingsError, refuse
from survtmle_spark.report.blocks import Card, Plot, Section, ShownColumn, text_column
from survtmle_spark.report.canvas import BLUE, INK, ORANGE, Axis, Chart
from survtmle_spark.report.rows import Row, as_float, read_rows
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.tables import labels_for
from survtmle_spark.report.text import ABSENT, clipped, joined, number, percent, rough, sentences
from survtmle_spark.results.details import BenchmarkDetails, SensitivityDetails

_KEYS = ["run_id", "estimand", "exposure", "outcome", "subgroup"]
_BOUNDS = ["lower", "upper", "ci_lower", "ci_upper"]
_MOST_TIMES = 100
_MOST_LISTED, _MOST_NAMED = 200, 6
_PALE_ORANGE = "#fbf0e5"


def bounds_table(results: pd.DataFrame, outcome_share: float, exposure_share: float) -> pd.DataFrame:
    """The table of `Result.sensitivity`. A row that has no bounds, such as a ratio's, holds NaN."""
    problems = []
    if not (isinstance(outcome_share, Real) and 0 <= outcome_share <= 1):
        problems.append(f"`outcome_share` must be from 0 to 1, such as 0.03, not {outcome_share!r}.")
    if not (isinstance(exposure_share, Real) and 0 <= exposure_share < 1):
        problems.append(f"`exposure_share` must be from 0 to below 1, such as 0.03, not {exposure_share!r}.")
    refuse(SettingsError, problems)
    rows = read_rows(results)
    found = [_confounded(row) for row in rows]
    if not any(found):
        raise DataError(f"This result has no bounds for a hidden confounder. {_why_no_bounds(rows[0])}")
    table = results[_KEYS].reset_index(drop=True)
    table[_BOUNDS] = [
        each.bounds(outcome_share, exposure_share) if each else [math.nan] * 4 for each in found
    ]
    return table


def _confounded(row: Row) -> ConfoundedEstimate | None:
    stored = row.details.get("sensitivity", {})
    if "scale" not in stored:
        return None
    own = row.estimate, row.std_error, row.critical_value
    return ConfoundedEstimate(*own, stored["scale"], stored["scale_variance"], stored["covariance"])


def _why_no_bounds(row: Row) -> str:
    if row.randomised:
        return "Its `propensity` is known, so there is none."
    if "benchmark" not in row.settings:  # that setting came with the bounds
        return "It was made by an earlier version. Run it again."
    return (
        "They need an estimate of a built-in difference, such as `ate`. A ratio has an E-value in `details`."
    )


def _sections(run: StoredRun) -> Iterator[Section]:
    if not (rows := [row for row in run.rows if "sensitivity" in row.details]):
        return
    lead = run.lead if run.lead in rows else rows[0]
    cards = [_card(lead, bounded)] if (bounded := _confounded(lead)) else []
    if len(rows) > 1:
        fold = "What it would take for each estimate"
        cards.append(Card("Every estimate", table=_every_estimate(rows[:_MOST_LISTED]), fold=fold, wide=True))
    which = f"This is for the {lead.question_name}." if len({row.question for row in rows}) > 1 else ""
    yield Section("Could it be confounding?", sentences(which, *_about(lead)), cards)


def _about(row: Row) -> Iterator[str]:
    stored, both = row.details.get("sensitivity", {}), f"both {row.exposure} and {row.outcome}"
    if e_value := stored.get("e_value"):
        rest = as_float(stored["e_value_of_interval"])
        reach = f", and of {_ratio(rest)} to bring the interval to no effect" if rest > 1 else ""
        yield (
            f"A hidden confounder would need a risk ratio of {_ratio(e_value)} with {both} to erase this "
            f"estimate (its E-value){reach}."
        )
    elif "robustness_value" in stored:
        rest = stored["robustness_of_interval"]
        reach = f", and {percent(rest)} to bring the interval to 0" if rest else ""
        yield (
            f"A hidden confounder would have to explain {percent(stored['robustness_value'])} of the "
            f"remaining variation in {both} to erase this estimate (its robustness value){reach}."
        )
    if benchmarks := stored.get("benchmarks"):
        strongest = min(benchmarks, key=_multiple)
        if _multiple(strongest) < _MOST_TIMES:
            yield f"To erase it, one must be {_times(strongest)} times as strong as {_name(strongest)}."
        else:
            names = joined([_name(each) for each in benchmarks])
            yield f"Beside the other covariates, {names} did too little confounding to be a yardstick."


def _name(benchmark: BenchmarkDetails) -> str:
    twins = joined(benchmark.get("twins", []), 3)
    return benchmark["covariate"] + (f" (with {twins})" if twins else "")


def _multiple(benchmark: BenchmarkDetails) -> float:
    return benchmark["multiple"] or math.inf


def _times(benchmark: BenchmarkDetails) -> str:
    return rough(_multiple(benchmark)) if _multiple(benchmark) < _MOST_TIMES else f">{_MOST_TIMES}"


def _ratio(value: float) -> str:
    return number(value, min(value - 1, 0.1)) if value < 10 else rough(value)


def _card(row: Row, bounded: ConfoundedEstimate) -> Card:
    """The interval under some confounders: those as strong as the benchmarks, or else a few round ones."""
    stored, caption = row.details["sensitivity"], "Each share is of what the covariates leave unexplained."
    if benchmarks := stored.get("benchmarks"):
        shares = [(each["outcome_share"], each["exposure_share"]) for each in benchmarks]
        table = [
            text_column("as strong as", map(_name, benchmarks)),
            ShownColumn("times to erase", [_times(each) for each in benchmarks]),
        ]
    else:
        rounded = dict.fromkeys(float(f"{stored['robustness_value'] * part:.1g}") for part in (0.1, 0.4, 1))
        shares, table = [(each, each) for each in rounded if each < 1], []
        caption += " The benchmark setting puts named covariates on this plot."
    intervals = [
        " to ".join(map(row.shown, bounded.bounds(*each)[2:])) if each[1] < 1 else "any" for each in shares
    ]
    table += [
        ShownColumn("of exposure", [percent(exposure) for _, exposure in shares]),
        ShownColumn("of outcome", [percent(outcome) for outcome, _ in shares]),
        ShownColumn(row.interval_name, intervals),
    ]
    return Card("What a confounder could do", caption, [_contours(row, stored)], table, wide=True)


def _contours(row: Row, stored: SensitivityDetails) -> Plot:
    """The bias is the same wherever outcome share × exposure share / (1 − exposure share) is the same."""
    erasing, benchmarks = stored["robustness_value"], stored.get("benchmarks", [])
    points = {each["covariate"]: (each["exposure_share"], each["outcome_share"]) for each in benchmarks}
    right, top = np.clip(
        np.max([(3 * erasing,) * 2, *(1.3 * np.array(each) for each in points.values())], 0), 1e-4, 1
    )
    x = Axis.of_shares(right, f"share of {clipped(row.exposure, 24)} explained")
    chart = Chart("contours", x, Axis.of_shares(top, f"share of {clipped(row.outcome, 16)}"))
    exposure = np.geomspace(right / 1e4, right, 120)

    def through(share: float) -> np.ndarray:
        return np.minimum(share**2 / max(1 - share, 1e-12) * (1 - exposure) / exposure, 2 * top)

    chart.band(exposure, through(erasing), 2 * top, _PALE_ORANGE)
    chart.line(exposure, through(erasing), ORANGE, "erases the estimate")
    if share := stored["robustness_of_interval"]:
        chart.line(exposure, through(share), BLUE, "brings the interval to 0", lw=1.5, linestyle=(0, (4, 2)))
    _mark_benchmarks(chart, points)
    return chart.plot()


def _mark_benchmarks(chart: Chart, points: dict[str, tuple[float, float]]) -> None:
    """Each name is moved away from the nearer edge until it is clear of the earlier names."""
    taken: list[np.ndarray] = []
    for name, point in points.items():
        chart.dots(*point, INK, size=48)
        if len(taken) < _MOST_NAMED:
            place = np.array(point) / (chart.x.high, chart.y.high)
            left, upward = place[0] > 0.6, -1 if place[1] > 0.7 else 1
            place += (-0.02 if left else 0.02, 0.04 * upward)
            while any(np.all(abs(place - other) < (0.3, 0.08)) for other in taken):
                place[1] += 0.04 * upward
            taken.append(place)
            leader = {"arrowstyle": "-", "linewidth": 0.5, "relpos": (float(left), 0.5)}
            align: dict[str, Any] = {"ha": "right" if left else "left", "va": "center", "arrowprops": leader}
            chart.axes.annotate(clipped(name, 16), point, tuple(place), textcoords="axes fraction", **align)


def _every_estimate(rows: list[Row]) -> list[ShownColumn]:
    def shown(share: float | None, e_value: float | None) -> str:
        if share is not None:
            return percent(share)
        return f"E-value {number(e_value, 0.1)}" if e_value else ABSENT

    heading, labels = labels_for(rows)
    if any(row.subgroup for row in rows):
        several = len({row.question for row in rows}) > 1
        heading = f"{heading}, " * several + "subgroup"
        labels = [
            f"{label}, " * several + (row.subgroup or "everyone")
            for label, row in zip(labels, rows, strict=True)
        ]
    stored = [row.details["sensitivity"] for row in rows]
    to_erase = [shown(each.get("robustness_value"), each.get("e_value")) for each in stored]
    to_reach = [shown(each.get("robustness_of_interval"), each.get("e_value_of_interval")) for each in stored]
    return [
        text_column(heading, labels),
        ShownColumn("to erase it", to_erase),
        ShownColumn("for its interval", to_reach),
    ]


TOPIC = Topic(_sections, lambda run: [("Confounding", _about(run.lead))])
