"""The effect by an instrument Z: its effect on the outcome, divided by its effect on the exposure.

With two values of Z, that is the local average treatment effect, on the rows whose exposure follows Z. With a
numeric Z it is the ratio of the two partial slopes, as in two-stage least squares.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from survtmle_spark.estimands import slope
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.tmle.estimability import SubgroupRows, exposure_varies
from survtmle_spark.tmle.families import ARM_MEANS
from survtmle_spark.tmle.inference import Interval, Joint, wald_interval
from survtmle_spark.tmle.spec import ANY_TABLE, RANDOMISED, Assumption, EstimandSpec, Names, Variables
from survtmle_spark.tmle.terms import Combine, Family, Mean, Parameter, chained, difference, quotient
from survtmle_spark.warning import WarningKind

_WEAK = 10.0  # Staiger and Stock's rule for the first stage's F statistic
_STRONG = 104.7  # Above this F, the usual 95% interval is valid (Lee, McCrary, Moreira and Porter, 2022).
WEAK_INSTRUMENT = WarningKind(
    "weak_instrument",
    "The first stage's F statistic is under 10.",
    "The instrument is weak: it moves {exposure!r} by {first:.2g}, with a standard error of {error:.2g} (F = "
    "{strength:.2g}). The estimate may be far off. The interval (Anderson-Rubin) allows for that{unbounded}.",
    "Quote the interval, and not the estimate. Only a stronger instrument or more rows can shorten it.",
)


def _family(rows: Rows) -> Family:
    return ARM_MEANS if len(rows.arms) == 2 else slope.PARTIALLED


def _parameters(given: Variables) -> list[Parameter]:
    (exposure,), numeric = given.roles["exposure"], given.exposure.kind == "continuous"
    # The same two means of the outcome and of the exposure give the instrument's effect on each.
    terms, effect = ((0, 1), quotient) if numeric else ((1, 0), difference)
    means = tuple(Mean(each, term) for each in (given.outcome, exposure) for term in terms)
    label, arms = ("slope", (0,)) if numeric else ("late", (1, 0))

    def varies(subgroup: SubgroupRows) -> str | None:
        values = subgroup.rows_of(exposure.name).outcome
        return None if np.ptp(values) else f"only one value of {exposure.name!r}"

    parts = {"instrument": given.exposure.name, "instrument_values": [] if numeric else given.exposure.labels}
    ratio = Parameter(label, means, chained(quotient, effect, 2), arms, parts)
    return [replace(ratio, checks=(varies,), interval=partial(_interval, effect, exposure.name))]


def _interval(effect: Combine, exposure: str, joint: Joint) -> Interval:
    """The values b for which the instrument has no clear effect on Y − b A, unless it is strong."""

    def combined(of_outcome: float, of_exposure: float) -> tuple[float, float]:
        weights = (of_outcome, of_exposure)
        return joint.of(chained(lambda y, a: (of_outcome * y + of_exposure * a, *weights), effect, 2))

    (reduced, reduced_error), (first, first_error) = combined(1, 0), combined(0, 1)
    # The two are added on one scale, since the outcome's units may dwarf the exposure's.
    unit = reduced_error / first_error if reduced_error and first_error else 1.0
    covariance = (combined(1, unit)[1] ** 2 - reduced_error**2 - (unit * first_error) ** 2) / (2 * unit)
    reduced_error = math.hypot(reduced_error, joint.bias_margin * first)
    estimate, z = reduced / first, joint.critical_value
    strength = (first / first_error) ** 2 if first_error else math.inf
    found = wald_interval(estimate, math.hypot(combined(1, -estimate)[1] / first, joint.bias_margin), z)
    if strength <= _STRONG:
        a, b = first**2 - (z * first_error) ** 2, reduced * first - z**2 * covariance
        reach = math.sqrt(max(b**2 - a * (reduced**2 - (z * reduced_error) ** 2), 0))
        lower, upper = ((b - reach) / a, (b + reach) / a) if a > 0 else (-math.inf, math.inf)
        found = replace(found, lower=lower, upper=upper, test=(reduced, reduced_error))
    details = {
        "first_stage": {"estimate": first, "std_error": first_error},
        "reduced_form": {"estimate": reduced, "std_error": reduced_error},
        "f_statistic": strength,
        "anderson_rubin": strength <= _STRONG,
    }
    unbounded = ", and has no finite ends" * math.isinf(found.upper)
    facts = {"exposure": exposure, "first": first, "error": first_error, "strength": strength}
    warnings = (WEAK_INSTRUMENT(**facts, unbounded=unbounded),) if strength < _WEAK else ()
    return replace(found, details={"instrument": details}, warnings=warnings)


def _assumptions(names: Names) -> Iterator[Assumption]:
    instrument, exposure, outcome = names.settings["instrument"], names.exposure, names.outcome
    beyond = f", beyond {names.covariates}" if names.covariates else ""
    independent = f"Nothing affects both {instrument} and either {exposure} or {outcome}{beyond}."
    if names.settings.get("propensity") is not None:
        independent = RANDOMISED.format(instrument)
    yield Assumption("A random instrument (independence)", independent)
    yield Assumption("No other path (exclusion)", f"{instrument} changes {outcome} only through {exposure}.")
    yield Assumption("A first stage (relevance)", f"{instrument} does move {exposure}.")
    yield Assumption("No defiers (monotonicity)", f"{instrument} moves {exposure} one way, or not at all.")


SPEC = EstimandSpec(
    "late",
    "Local average treatment effect (LATE)",
    "Where {instrument} moves {exposure}, one more unit of it changes {mean} by {signed}",
    ("two", "continuous"),
    _parameters,
    Family(
        "instrument",
        lambda rows, ops: _family(rows).terms(rows, ops),
        lambda rows: _family(rows).target(rows),
    ),
    roles=("exposure", "outcome", "instrument"),
    supports=ANY_TABLE | {"propensity", "instrument"},
    assumptions=_assumptions,
    needs=("line",),
    checks=(exposure_varies,),
    estimator="Ratio of the instrument's two doubly robust effects (Wald)",
    claim_for_two="Among rows whose {exposure} follows {instrument} (the compliers), setting it to {exposed} "
    "rather than {reference} changes {mean} by {signed}",
)
