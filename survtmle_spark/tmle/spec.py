"""An estimand's specification: its parameters, what it supports, its assumptions and its wording."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from survtmle_spark.estimand import Estimand, Fit, Targeted
from survtmle_spark.nuisance.exposures.base import Exposure, ExposureKind, Need
from survtmle_spark.nuisance.responses import Response
from survtmle_spark.table.coding import Coding
from survtmle_spark.tmle.estimability import Check
from survtmle_spark.tmle.terms import Combine, Family, Mean, Parameter, identity

RANDOMISED = "{} was assigned at random, with the chance given as `propensity`."
_POSITIVITY = {
    "two": "Every kind of row had some chance of being exposed, and of not being exposed.",
    "levels": "Every kind of row had some chance of each level.",
    "continuous": "The exposure varies among rows that are alike in their covariates.",
}
# Features are named as their settings are. An estimand is refused with any that it does not declare.
ANY_SAMPLE = frozenset(
    {"by", "cluster", "frequency", "survey_weight", "missing: model", "half_width", "winsorize"}
)
ANY_TABLE = ANY_SAMPLE | {"whole_table", "conditional"}
OF_ARMS = ANY_TABLE | {"propensity", "heterogeneity", "event"}
SENSITIVITY = frozenset({"benchmark"})  # bounds on the bias from a hidden confounder
_KINDS: dict[str, tuple[ExposureKind, ...]] = {
    "binary": ("two",),
    "continuous": ("dosed",),
    "any": ("two", "dosed"),
}


@dataclass(frozen=True)
class Names:
    """A run's columns, as its sentences name them."""

    exposure: str
    outcome: str
    covariates: str  # listed in words, and empty if there are none
    kind: str  # of the exposure
    settings: Mapping[str, Any]


class Assumption(NamedTuple):
    name: str
    text: str


def unconfounded(names: Names) -> Iterator[Assumption]:
    """Conditional exchangeability, positivity, and covariates that come before the exposure."""
    exposure, outcome, covariates = names.exposure, names.outcome, names.covariates
    if names.settings.get("propensity") is not None:
        yield Assumption("Known assignment", RANDOMISED.format(exposure))
    else:
        beyond = f", beyond {covariates}" if covariates else ""
        nothing = f"Nothing affects both {exposure} and {outcome}{beyond}."
        yield Assumption("No hidden confounding (exchangeability)", nothing)
    if not isinstance(names.settings.get("propensity"), float | dict):
        yield Assumption("Overlap (positivity)", _POSITIVITY.get(names.kind, _POSITIVITY["two"]))
    if names.settings.get("event"):
        alike = f"{exposure} and covariates" if covariates else exposure
        yield Assumption(
            "Independent censoring",
            f"Among rows with the same {alike}, those that were censored had the same prospects as those "
            "followed further, and every kind of row had some chance of being followed to the horizon.",
        )
    if covariates:
        yield Assumption(
            "Order",
            f"Neither the covariates nor {exposure} depend on {outcome}, and {exposure} changes no "
            "covariate.",
        )
    else:
        yield Assumption("Order", f"{exposure} does not depend on {outcome}.")


@dataclass(frozen=True)
class Variables:
    """What an estimand builds its parameters from. It is asked once for each outcome."""

    exposure: Exposure
    outcome: Response
    roles: Mapping[str, Sequence[Response]]  # the run's measured columns, by the setting that names them
    coding: Coding  # of the column whose values are the arms
    quantiles: Sequence[float] = ()

    def means(self, *terms: int) -> tuple[Mean, ...]:
        """The outcome's means of these terms."""
        return tuple(Mean(self.outcome, term) for term in terms)


@dataclass(frozen=True)
class EstimandSpec:
    name: str
    title: str
    claim: str  # The answer as a sentence, which `report.answer` fills in.
    kinds: tuple[ExposureKind, ...]  # of exposure that it suits, the preferred one first
    parameters: Callable[[Variables], list[Parameter]]
    family: Family | None = None
    roles: tuple[str, ...] = ("exposure", "outcome")  # the settings that must name columns for it
    supports: frozenset[str] = frozenset()
    assumptions: Callable[[Names], Iterable[Assumption]] = unconfounded
    # The estimate of a ratio is its logarithm, until it is recorded.
    scale: Literal["difference", "ratio", "percentage", "mean", "own"] = "difference"
    default_for: tuple[ExposureKind, ...] = ()
    per_unit: bool = False  # If so, an exposure of 0 or 5 keeps its units, and does not become 0 or 1.
    needs_reference: bool = True
    binary_outcome: bool = False  # whether it needs one
    needs: tuple[Need, ...] = ()  # of a continuous exposure, beyond the models that are always fitted
    checks: tuple[Check, ...] = ()  # that a subgroup must pass to get an estimate
    estimator: str = "Targeted minimum loss estimation (TMLE)"
    claim_for_two: str = ""  # if it reads otherwise for an exposure with two values
    remark: str = ""  # what to know before quoting it, for an exposure with more than two values
    on_fit: Callable[[Fit], Targeted] | None = None  # a targeting of its own: the user's, or the paper's
    of_time: Literal["risk", "restricted mean"] = "risk"  # what it takes of a time to an event
    as_in_paper: Callable[[Fit], Targeted] | None = None
    published: bool = False  # whether the variance is the paper's

    def for_paper(self) -> "EstimandSpec":
        kinds = tuple(kind for kind in self.kinds if kind != "levels")
        return replace(self, on_fit=self.on_fit or self.as_in_paper, kinds=kinds, published=True)


def spec_of_own(estimand: Estimand) -> EstimandSpec:
    """A user's `Estimand` targets the outcome's fit by itself, so its one mean only names that response."""
    return EstimandSpec(
        estimand.name,
        estimand.name,
        "The estimate of {estimand}, for {exposure} and {outcome}, is {value}",
        _KINDS.get(estimand.exposure, _KINDS["any"]),
        single(estimand.name, (0,), identity),
        supports=ANY_SAMPLE | {"propensity", "heterogeneity"},
        on_fit=estimand.target,
        scale="ratio" if estimand.log_scale else "own",
    )


def single(label: str, terms: Sequence[int], combine: Combine) -> Callable[[Variables], list[Parameter]]:
    """One parameter, which combines the outcome's means of these terms."""
    return lambda given: [Parameter(label, given.means(*terms), combine)]
