"""The two questions after an estimate, from stored rows: could it be confounding, and who gains most?"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

from survtmle_spark.analyses.sensitivity import ConfoundedEstimate
from survtmle_spark.errors import DataError, SettingsError, refuse
from survtmle_spark.report.digits import number, p_clause, percent, rough
from survtmle_spark.report.rows import Row, read_rows
from survtmle_spark.report.tables import in_order
from survtmle_spark.report.text import joined

if TYPE_CHECKING:
    import pandas as pd

_KEYS = ["run_id", "estimand", "exposure", "outcome", "subgroup"]
_BOUNDS = ["lower", "upper", "ci_lower", "ci_upper"]
_MOST_TIMES = 100


def confounded(row: Row) -> ConfoundedEstimate | None:
    stored = row.part("sensitivity")
    if "scale" not in stored:
        return None
    own = row.estimate, row.std_error, row.part("interval")["critical_value"]
    return ConfoundedEstimate(*own, stored["scale"], stored["scale_variance"], stored["covariance"])


def bounds_table(results: pd.DataFrame, outcome_share: float, exposure_share: float) -> pd.DataFrame:
    """A row that has no bounds, such as a ratio's, holds NaN."""
    problems = []
    if not (isinstance(outcome_share, Real) and 0 <= outcome_share <= 1):
        problems.append(f"`outcome_share` must be from 0 to 1, such as 0.03, not {outcome_share!r}.")
    if not (isinstance(exposure_share, Real) and 0 <= exposure_share < 1):
        problems.append(f"`exposure_share` must be from 0 to below 1, such as 0.03, not {exposure_share!r}.")
    refuse(SettingsError, problems)
    rows = read_rows(results)
    found = [confounded(row) for row in rows]
    if not any(found):
        raise DataError(f"This result has no bounds for a hidden confounder. {_why_no_bounds(rows[0])}")
    table = results[_KEYS].reset_index(drop=True)
    table[_BOUNDS] = [
        each.bounds(outcome_share, exposure_share) if each else [math.nan] * 4 for each in found
    ]
    return table


def _why_no_bounds(row: Row) -> str:
    if row.part("settings").get("propensity") is not None:
        return "Its `propensity` is known, so there is none."
    if "benchmark" not in row.part("settings"):
        return "It was made by an earlier version. Run it again."
    return (
        "They need an estimate of a built-in difference, such as `ate`. A ratio has an E-value in `details`."
    )


def about_confounding(row: Row) -> str:
    """Empty where the question does not arise."""
    stored = row.part("sensitivity")
    both = f"both {row.exposure} and {row.outcome}"
    if stored.get("e_value"):
        rest = stored["e_value_of_interval"]
        reach = f"{_ratio(rest)} to bring the interval to no effect"
        return (
            f"A hidden confounder would need a risk ratio of {_ratio(stored['e_value'])} with {both} to "
            f"erase this estimate (its E-value){f', and of {reach}' if rest > 1 else ''}."
        )
    if "robustness_value" not in stored:
        return ""
    rest = stored["robustness_of_interval"]
    reach = f", and {percent(rest)} to bring the interval to 0" if rest else ""
    sentence = (
        f"A hidden confounder would have to explain {percent(stored['robustness_value'])} of the remaining "
        f"variation in {both} to erase this estimate{reach}."
    )
    return " ".join([sentence, *_yardstick(stored.get("benchmarks", []))])


def _yardstick(benchmarks: list[Mapping[str, Any]]) -> Iterator[str]:
    if measured := [each for each in benchmarks if (each["multiple"] or math.inf) < _MOST_TIMES]:
        strongest = min(measured, key=lambda each: each["multiple"])
        yield f"To erase it, one must be {times(strongest)} times as strong as {strongest['covariate']}."
    elif benchmarks:
        names = joined([each["covariate"] for each in benchmarks])
        yield f"Beside the other covariates, {names} did too little confounding to be a yardstick."


def times(benchmark: Mapping[str, Any]) -> str:
    multiple = benchmark["multiple"]
    return rough(multiple) if multiple is not None and multiple < _MOST_TIMES else f">{_MOST_TIMES}"


def _ratio(value: float) -> str:
    return number(value, min(value - 1, 0.1)) if value < 10 else rough(value)


def with_gains(rows: list[Row]) -> list[Row]:
    return [row for row in in_order(rows) if row.part("who_gains")]


def effects_differ(row: Row) -> bool:
    return bool(row.part("who_gains").get("p_value", 1) < 1 - row.level)


def about_gains(row: Row) -> str:
    stored, effect = row.part("who_gains"), f"the effect of {row.exposure} on {row.outcome}"
    if "obstacle" in stored:
        return f"Whether {effect} differs between rows cannot be judged: {stored['obstacle']}."
    test = p_clause(stored["p_value"])
    if not effects_differ(row):
        return f"There is no clear sign that {effect} differs between rows ({test})."
    top, bottom = (
        f"{number(each['estimate'], each['std_error'])} ({interval_of(each)})"
        for each in (stored["fifths"][0], stored["fifths"][-1])
    )
    drivers = joined([each["covariate"] for each in stored["drivers"][:3]])
    return (
        f"T{effect[1:]} differs between rows ({test}). It is {top} in the fifth ranked highest, and {bottom} "
        f"in the lowest.{f' It depends most on {drivers}.' if drivers else ''}"
    )


def interval_of(part: Mapping[str, float]) -> str:
    return " to ".join(number(part[end], part["std_error"]) for end in ("ci_lower", "ci_upper"))
