"""One run of a results table, read for showing. Every text in it is already printable."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

from survtmle_spark.errors import DataError, nearest
from survtmle_spark.estimand import Estimand
from survtmle_spark.estimands import SPECS
from survtmle_spark.report.digits import ABSENT, number, rough
from survtmle_spark.report.text import printable
from survtmle_spark.tmle.spec import EstimandSpec, spec_of_own

if TYPE_CHECKING:
    import pandas as pd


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
    def details(self) -> dict[str, Any]:
        text = self.details_json
        clean = "\\" not in text and printable(text) == text  # thousands of strata are slow to walk through
        found: dict[str, Any] = json.loads(text) if clean else _printable_values(json.loads(text))
        return found

    def part(self, name: str) -> dict[str, Any]:
        """A part of the details. A row with no estimate lacks some."""
        return self.details.get(name) or {}

    @property
    def question(self) -> tuple[str, str, str]:
        return self.estimand, self.exposure, self.outcome

    @property
    def estimand_kind(self) -> str:
        """The estimand's name, without the level that this row is for."""
        return str(self.part("estimand").get("name", self.estimand))

    @property
    def has_levels(self) -> bool:
        """Whether the exposure has more than two."""
        return self.part("question").get("kind") == "levels"

    @property
    def scoring(self) -> dict[str, Any]:
        """Empty if the estimate rests on the fitted rows alone. Early results could only sum over all."""
        whole = self.part("whole_table")
        return self.part("scoring") or (whole and whole | {"rows": self.n_rows, "summed": True})

    @property
    def rows_used(self) -> int:
        """Those that the estimate rests on."""
        return int(self.n_rows if self.scoring.get("summed") else self.scoring.get("rows", self.n_sampled))

    @property
    def critical_value(self) -> float:
        """The interval's reach, in standard errors. Early results have none, and were all normal."""
        return float(
            self.part("interval").get("critical_value") or NormalDist().inv_cdf((1 + self.level) / 2)
        )

    @property
    def simultaneous(self) -> bool:
        return bool(self.part("interval").get("level_of_each", self.level) > self.level)

    @property
    def found(self) -> bool:
        return math.isfinite(self.estimate)

    @property
    def log_scale(self) -> bool:
        return bool(self.details.get("log_scale"))

    @cached_property
    def spec(self) -> EstimandSpec:
        """How its estimand is worded. Early results do not say whether it is built in."""
        spec = SPECS.get(self.estimand_kind)
        if spec and self.part("estimand").get("built_in", spec.since == "0.1"):
            return spec
        return spec_of_own(Estimand(self.estimand, NotImplemented, log_scale=self.log_scale))

    @property
    def scale(self) -> str:
        """Estimates of one outcome can share an axis if they share this."""
        return self.estimand if self.spec.scale == "own" else self.spec.scale

    @property
    def no_effect(self) -> float | None:
        """The value that `p_value` tests. Nobody asks whether a mean is 0."""
        return None if self.scale == "mean" else float(self.log_scale)

    @property
    def z(self) -> float:
        """The distance from no effect, in standard errors."""
        if not (self.found and self.std_error > 0) or (self.log_scale and self.estimate <= 0):
            return math.nan
        return (math.log(self.estimate) if self.log_scale else self.estimate) / self.std_error

    def shown(self, value: float, std_error: float | None = None) -> str:
        """A value on the estimate's scale, with the digits that the standard error earns."""
        error = self.std_error if std_error is None else std_error
        if self.spec.scale == "percentage" and math.isfinite(value):
            return f"{number(100 * value, 100 * error)}%"
        return number(value, min(error * self.estimate, value) if self.log_scale else error)

    def spread(self, value: float) -> str:
        """A standard error or a half-width."""
        return f"{rough(100 * value)} points" if self.spec.scale == "percentage" else rough(value)

    @property
    def interval(self) -> str:
        return f"{self.shown(self.ci_lower)} to {self.shown(self.ci_upper)}" if self.found else ABSENT

    @property
    def interval_name(self) -> str:
        return f"{100 * self.level:.6g}% {'joint ' * self.simultaneous}interval"


def read_run(results: pd.DataFrame, run_id: str | None = None) -> list[Row]:
    """The rows of the named run, or of the latest."""
    if results.empty:
        raise DataError("The results table has no runs to report.")
    by_time = results.sort_values("created_at", kind="stable")["run_id"].tolist()
    if run_id is not None and run_id not in by_time:
        raise DataError(f"The results table has no run {run_id!r}. {nearest(run_id, reversed(by_time))}")
    return read_rows(results[results["run_id"] == (by_time[-1] if run_id is None else run_id)])


def read_rows(results: pd.DataFrame) -> list[Row]:
    records = results.astype(object).where(results.notna(), None).to_dict("records")
    return [_row(record) for record in records]


def overall(rows: list[Row]) -> list[Row]:
    """The rows for everyone, or all rows if a filter left none of those."""
    return [row for row in rows if row.subgroup is None] or rows


def as_float(value: float | None) -> float:
    return math.nan if value is None else float(value)


def _row(record: Mapping[str, Any]) -> Row:
    fields: dict[str, Any] = {
        **{name: printable(record[name]) for name in ("run_id", "estimand", "exposure", "outcome")},
        **{
            name: as_float(record[name])
            for name in ("estimate", "std_error", "ci_lower", "ci_upper", "level", "p_value")
        },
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
