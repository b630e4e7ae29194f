"""All that the job and the report know of an estimand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from survtmle_spark.estimand import Estimand, Fit, Targeted
from survtmle_spark.nuisance.exposures.base import Exposure, ExposureKind, Need
from survtmle_spark.nuisance.rows import Arm, Rows
from survtmle_spark.tmle.terms import Family, Parameter

SWITCH = "etting {exposure} to {exposed} rather than {reference}"  # the start of many claims, after its S
_KINDS: dict[str, tuple[ExposureKind, ...]] = {
    "binary": ("two",),
    "continuous": ("dosed",),
    "any": ("two", "dosed"),
}


@dataclass(frozen=True)
class EstimandSpec:
    name: str
    title: str
    claim: str  # the answer as a sentence. `report.answer` fills it in
    kinds: tuple[ExposureKind, ...]  # of exposure that it suits, the preferred one first
    parameters: Callable[[Exposure], list[Parameter]]
    family: Family | None = None
    on_fit: Callable[[Fit], Targeted] | None = None  # in place of a family: the user's, or the paper's
    scale: Literal["difference", "ratio", "percentage", "mean", "own"] = (
        "difference"  # a ratio is a logarithm
    )
    default_for: tuple[ExposureKind, ...] = ()
    per_unit: bool = False  # so an exposure of 0 or 5 keeps its units, and does not become 0 or 1
    needs_reference: bool = True
    binary_outcome: bool = False  # whether it needs one
    why_not_estimable: Callable[[Rows, Arm], str | None] = lambda rows, arm: None  # what an arm's rows lack
    claim_for_two: str = ""  # if it reads otherwise for an exposure with two values
    remark: str = ""  # what to know before quoting it, for an exposure with more than two values
    as_in_paper: Callable[[Fit], Targeted] | None = None
    needs: tuple[Need, ...] = ()  # of a numeric exposure, beyond what it always fits
    since: str = "0.2"  # in results from before this version, the name is that of a user's own estimand


def spec_of_own(estimand: Estimand) -> EstimandSpec:
    return EstimandSpec(
        estimand.name,
        estimand.name,
        "The estimate of {estimand}, for {exposure} and {outcome}, is {value}",
        _KINDS.get(estimand.exposure, _KINDS["any"]),
        lambda exposure: [Parameter(estimand.name, (), tuple)],
        on_fit=estimand.target,
        scale="ratio" if estimand.log_scale else "own",
    )


def lacks_outcome(*values: int) -> Callable[[Rows, Arm], str | None]:
    """The obstacle to a ratio: an arm in which one of these outcomes never occurs."""

    def why_not_estimable(rows: Rows, arm: Arm) -> str | None:
        seen = rows.outcome[arm.has & (rows.observed > 0)]
        return next((f"whose outcome is {value}" for value in values if value not in seen), None)

    return why_not_estimable
