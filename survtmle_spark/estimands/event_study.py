"""Differences in differences on a panel, by Callaway and Sant'Anna's (2021) doubly robust estimator.

For the cohort that starts in period c, the effect in period t compares its change in the outcome since c − 1
with the controls'. Each change is taken less its regression, and the controls are weighted by their odds of
being in the cohort. An average of those effects by the cohorts' sizes is a ratio of means over the units, so
the delta method allows for the sizes being estimates too.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from survtmle_spark.nuisance.exposures.cohorts import Cohorts, Comparison
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.ops import NUMPY, Ops, Values
from survtmle_spark.tmle.estimability import SubgroupRows
from survtmle_spark.tmle.inference import Interval, Joint, wald_interval
from survtmle_spark.tmle.spec import Assumption, EstimandSpec, Names, Variables
from survtmle_spark.tmle.terms import Family, Parameter, Term, quotient


def _target(rows: Rows) -> tuple[Rows, bool]:
    """Scale the controls' weights to the cohort's size, and shift the regression to their mean change."""

    def steps(each: Comparison) -> tuple[float, float]:
        weight = rows.weight * each.odds
        if not (total := weight.sum()):
            return 0.0, 0.0
        return rows.weight @ each.in_cohort / total, weight @ each.residual / total

    found = {(each.start, each.period): steps(each) for each in rows.more["cohorts"].comparisons(rows, NUMPY)}
    return replace(rows, more={**rows.more, "steps": found}), True


def _terms(rows: Rows, ops: Ops) -> list[Term]:
    """For each time since the start and then for each cohort: a unit's summed effects, and their number."""
    cohorts: Cohorts = rows.more["cohorts"]
    by_time: dict[int, Values] = dict.fromkeys(cohorts.times_since, 0.0)
    by_cohort: dict[int, Values] = dict.fromkeys(cohorts.starts, 0.0)
    for each in cohorts.comparisons(rows, ops):
        scale, shift = rows.more.get("steps", {}).get((each.start, each.period), (1.0, 0.0))
        score = (each.in_cohort - scale * each.odds) * (each.residual - shift)
        by_time[each.period - each.start] += score
        if each.period >= each.start:
            by_cohort[each.start] += score
    counts = [ops.where(cohorts.is_seen(rows.exposure, since), 1.0, 0.0) for since in by_time]
    counts += [
        ops.where(rows.exposure == rank, float(len(cohorts.periods) - start), 0.0)
        for rank, start in enumerate(cohorts.starts, 1)
    ]
    pairs = zip([*by_time.values(), *by_cohort.values()], counts, strict=True)
    named = {str(at): each for at, each in enumerate(each for pair in pairs for each in pair)}
    return [Term(each) for each in ops.settle(named).values()]


def _parameters(given: Variables) -> list[Parameter]:
    cohorts = given.exposure
    assert isinstance(cohorts, Cohorts)

    def is_seen(since: int, subgroup: SubgroupRows) -> str | None:
        seen = cohorts.is_seen(subgroup.rows.exposure, since).any()
        return None if seen else "no exposed unit with a period that far from its start"

    events = [
        Parameter(
            f"event[{since:+d}]" if since else "event[0]",
            given.means(2 * at, 2 * at + 1),
            quotient,
            parts={"since": since, "when": f"at {since:+d} periods from their start"},
            checks=(partial(is_seen, since),),
        )
        for at, since in enumerate(cohorts.times_since)
    ]
    overall = Parameter(
        "att",
        given.means(*range(2 * len(events), 2 * (len(events) + len(cohorts.starts)))),
        partial(_pooled, slice(None)),
        parts={"when": "on average over their exposed periods"},
        interval=partial(_with_cohorts, [cohorts.periods[start] for start in cohorts.starts]),
    )
    return [overall, *events]


def _pooled(chosen: slice, *means: float) -> list[float]:
    """The effect on some of the cohorts, each of which has a mean of summed effects and of their number."""
    pairs, gradient = np.reshape(means, (-1, 2)), np.zeros((len(means) // 2, 2))
    value, *gradient[chosen] = quotient(*pairs[chosen].sum(axis=0))
    return [value, *gradient.ravel()]


def _with_cohorts(labels: Sequence[str], joint: Joint) -> Interval:
    """The usual interval, with each cohort's own effect for the details."""

    def effect(chosen: slice) -> tuple[float, float]:
        value, error = joint.of(partial(_pooled, chosen))
        return value, math.hypot(error, joint.bias_margin)

    cohorts = [
        dict(zip(("start", "estimate", "std_error"), (label, *effect(slice(at, at + 1))), strict=True))
        for at, label in enumerate(labels)
    ]
    return replace(wald_interval(*effect(slice(None)), joint.critical_value), details={"cohorts": cohorts})


def _assumptions(names: Names) -> Iterator[Assumption]:
    exposure, outcome = names.exposure, names.outcome
    controls = "never" if names.settings["controls"] == "never" else "not yet"
    alike = f" and began with the same {names.covariates}" if names.covariates else ""
    yield Assumption(
        "Parallel trends",
        f"Without {exposure}, the exposed units' {outcome} would have changed as it did in the units that "
        f"were {controls} exposed{alike}. Their levels may differ.",
    )
    yield Assumption("No anticipation", f"{exposure} has no effect on {outcome} before it starts.")
    if names.covariates:
        yield Assumption("Overlap (positivity)", "Every kind of unit had some chance of staying unexposed.")


SPEC = EstimandSpec(
    "event_study",
    "Average effect on the exposed (ATT), by differences in differences",
    "Among the units that became exposed, {exposure} changes {mean} by {signed} {when}",
    ("cohorts",),
    _parameters,
    Family("cohorts", _terms, _target, divides_by=lambda arm: arm == 0),
    roles=("exposure", "outcome", "unit"),
    supports=frozenset({"unit", "by", "cluster", "frequency", "survey_weight", "half_width", "whole_table"}),
    assumptions=_assumptions,
    default_for=("cohorts",),
    estimator="Callaway and Sant'Anna's doubly robust estimator, against the period before each start",
)
