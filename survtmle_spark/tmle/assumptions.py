"""What must hold for an estimate to be causal, in the words of one run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

RANDOMISED = "{} was assigned at random, with the chance given as `propensity`."
_POSITIVITY = {
    "two": "Every kind of row had some chance of being exposed, and of not being exposed.",
    "levels": "Every kind of row had some chance of each level.",
    "continuous": "The exposure varies among rows that are alike in their covariates.",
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
