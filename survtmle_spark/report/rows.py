"""A row of a results table, read for showing. Every text in it is already printable."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, TypeVar

import pandas as pd

from survtmle_spark.estimand import Estimand
from survtmle_spark.estimands import SPECS
from survtmle_spark.report.text import ABSENT, number, printable, rough
from survtmle_spark.results.details import Details, ScoringDetails, SettingsDetails
from survtmle_spark.results.upgrade import as_of, read_details
from survtmle_spark.tmle.spec import EstimandSpec, spec_of_own

Item = TypeVar("Item")
_ROUNDING = 1e-13  # A smaller relative error is that of a certain value, such as a risk of 1.
_FLOATS = ("estimate", "std_error", "ci_lower", "ci_upper", "level", "p_value")


@dataclass(frozen=True, eq=False)
class Row:
    """One estimate. A number that is missing is NaN."""

    run_id: str
    created_at: datetime
    estimand: str
    exposure: str
    outcome: str
    subgroup: str | None
    estimate: float
    std_error: float
    ci_lower: float
    ci_upper: float
    level: float
    p_value: float
    n_rows: int
    n_excluded: int
    n_sampled: int
    warnings: tuple[str, ...]
    details_json: str

    @cached_property
    def details(self) -> Details:
        text = self.details_json
        found = read_details(vars(self) | {"details": text})
        # Thousands of strata are slow to walk through, so the JSON is first searched as a whole.
        return found if "\\" not in text and printable(text) == text else _printable_values(found)

    @cached_property
    def as_of(self) -> datetime:
        return as_of({"details": self.details_json, "created_at": self.created_at})

    @property
    def settings(self) -> SettingsDetails:
        return self.details["settings"]

    @property
    def question(self) -> tuple[str, str, str]:
        return self.estimand, self.exposure, self.outcome

    @property
    def question_name(self) -> str:
        return f"{self.estimand} of {self.exposure} on {self.outcome}"

    @property
    def estimand_kind(self) -> str:
        """The estimand's name, without the level that this row is for."""
        return self.details["estimand"]["name"]

    @property
    def quantity(self) -> str:
        """What the estimand compares: the outcome, or such as "the 0.9 quantile of latency"."""
        return self.details["estimand"].get("quantity", self.outcome)

    @property
    def assigned(self) -> str:
        """The column that the propensity score is of: the instrument if there is one, else the exposure."""
        return self.details["estimand"].get("instrument", self.exposure)

    @property
    def units(self) -> str:
        """What `n_rows` and the other counts are of."""
        return "units" if self.settings.get("unit") else "rows"

    @property
    def has_levels(self) -> bool:
        """Whether the exposure has more than two levels."""
        return self.details["question"]["kind"] == "levels"

    @property
    def randomised(self) -> bool:
        """Whether the propensity score was given, as in an experiment, rather than fitted."""
        return self.settings["propensity"] is not None

    @property
    def scoring(self) -> ScoringDetails | None:
        """The evaluation sample. None if the estimate rests on the fitted rows alone."""
        return self.details.get("scoring")

    @property
    def rows_used(self) -> int:
        """The number of rows that the estimate rests on."""
        if not self.scoring:
            return self.n_sampled
        return self.n_rows if self.scoring["summed"] else self.scoring["rows"]

    @property
    def sample_alone(self) -> tuple[float, float]:
        """The estimate from the fitted rows alone and its standard error, if more rows were scored."""
        if not self.scoring:
            return math.nan, math.nan
        return as_float(self.scoring["sample_estimate"]), as_float(self.scoring["sample_std_error"])

    @property
    def design_gain(self) -> float | None:
        """How many times the fitted rows a uniform draw would need. None unless the draw was designed."""
        designed = self.details["design"]["kind"] in ("optimal", "given", "reuse")
        return self.details["precision"].get("gain") if designed and "precision" in self.details else None

    @property
    def critical_value(self) -> float:
        """The half-width of the interval, in standard errors."""
        return self.details["interval"]["critical_value"]

    @property
    def simultaneous(self) -> bool:
        return "interval" in self.details and self.details["interval"]["level_of_each"] > self.level

    @property
    def found(self) -> bool:
        return math.isfinite(self.estimate)

    @property
    def log_scale(self) -> bool:
        return self.details["log_scale"]

    @cached_property
    def spec(self) -> EstimandSpec:
        """The estimand's wording and scale. One that this release does not know is shown as a user's own."""
        if self.details["estimand"]["built_in"] and self.estimand_kind in SPECS:
            return SPECS[self.estimand_kind]
        return spec_of_own(Estimand(self.estimand, NotImplemented, log_scale=self.log_scale))

    @property
    def scale(self) -> str:
        """Estimates for one outcome can share an axis if they have the same scale."""
        return self.estimand if self.spec.scale == "own" else self.spec.scale

    @property
    def no_effect(self) -> float | None:
        """The null value that `p_value` tests. A mean has none, since nobody asks whether it is 0."""
        return None if self.scale == "mean" else float(self.log_scale)

    @property
    def z(self) -> float:
        """The distance from no effect, in standard errors."""
        if not (self.found and self.std_error > 0) or (self.log_scale and self.estimate <= 0):
            return math.nan
        return (math.log(self.estimate) if self.log_scale else self.estimate) / self.std_error

    def shown(self, value: float, std_error: float | None = None) -> str:
        """A value on the estimate's scale, rounded to the precision of the standard error."""
        error = self.std_error if std_error is None else std_error
        error = error if error > _ROUNDING * abs(value) else 0.0
        if self.spec.scale == "percentage" and math.isfinite(value):
            return f"{number(100 * value, 100 * error)}%"
        return number(value, min(error * self.estimate, value) if self.log_scale else error)

    @property
    def arm_values(self) -> tuple[str, str]:
        """The outcome's adjusted value under the reference and under this row's arm, as text."""
        if not (comparison := self.details.get("comparison")):
            return ABSENT, ABSENT
        control, treatment = as_float(comparison["control"]), as_float(comparison["treatment"])
        error = self.std_error * (abs(control) if self.spec.scale in ("ratio", "percentage") else 1)
        return number(control, error), number(treatment, error)

    @property
    def unadjusted(self) -> float:
        """What the estimate would be from the arms' plain means."""
        return as_float(self.details["comparison"]["unadjusted"] if "comparison" in self.details else None)

    @property
    def lift(self) -> tuple[float, float, float] | None:
        """The relative change from the baseline, then the ends of its interval."""
        lift = self.details["comparison"]["lift"] if "comparison" in self.details else None
        return (lift["estimate"], lift["ci_lower"], lift["ci_upper"]) if lift else None

    @property
    def shown_lift(self) -> tuple[str, str] | None:
        """The lift and its interval, as text."""
        if not self.lift:
            return None
        error = 100 * (self.lift[2] - self.lift[1]) / 2
        value, low, high = (f"{'+' * (each > 0)}{number(100 * each, error)}%" for each in self.lift)
        return value, f"{low} to {high}"

    def spread(self, value: float) -> str:
        """A standard error or a half-width, as text."""
        return f"{rough(100 * value)} points" if self.spec.scale == "percentage" else rough(value)

    @property
    def with_interval(self) -> tuple[float, float, float]:
        return self.estimate, self.ci_lower, self.ci_upper

    @property
    def unbounded(self) -> bool:
        return (self.ci_lower, self.ci_upper) == (-math.inf, math.inf)

    @property
    def interval(self) -> str:
        if self.unbounded:
            return "unbounded"
        return f"{self.shown(self.ci_lower)} to {self.shown(self.ci_upper)}" if self.found else ABSENT

    @property
    def interval_name(self) -> str:
        return f"{100 * self.level:.6g}% {'joint ' * self.simultaneous}interval"


def read_rows(results: pd.DataFrame) -> list[Row]:
    return [_row(each) for each in results.astype(object).where(results.notna(), None).to_dict("records")]


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """The items that share a key, with the groups in the order of their first appearance."""
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def distinct(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[Item]:
    """The first item that has each key."""
    return [group[0] for group in grouped(items, key)]


def as_float(value: float | None) -> float:
    return math.nan if value is None else float(value)


def _row(record: Mapping[str, Any]) -> Row:
    fields: dict[str, Any] = {
        **{name: printable(record[name]) for name in ("run_id", "estimand", "exposure", "outcome")},
        **{name: as_float(record[name]) for name in _FLOATS},
        **{name: int(record[name] or 0) for name in ("n_rows", "n_excluded", "n_sampled")},
    }
    subgroup, warnings = record["subgroup"], record["warnings"]
    return Row(
        **fields,
        created_at=record["created_at"],
        subgroup=None if subgroup is None else printable(subgroup) or "(empty)",
        warnings=() if warnings is None else tuple(map(printable, warnings)),
        details_json=record["details"],
    )


def _printable_values(value: Any) -> Any:
    if isinstance(value, dict):
        return {printable(key): _printable_values(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_printable_values(each) for each in value]
    return printable(value) if isinstance(value, str) else value
