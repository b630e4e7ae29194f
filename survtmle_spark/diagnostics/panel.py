"""The checks of a panel: earlier trends, the units that were left out, and how many stand behind a number."""

import math
from collections.abc import Iterator

import numpy as np

from survtmle_spark.nuisance.exposures.cohorts import Cohorts
from survtmle_spark.table.panel import Pattern
from survtmle_spark.tmle.estimates import Estimate, covariance_of
from survtmle_spark.tmle.inference import all_equal
from survtmle_spark.tmle.run import Run
from survtmle_spark.warning import RunWarning, WarningKind

_TRENDS_PART = 0.01
_MANY_LEFT_OUT = 0.1
_FEW_UNITS = 15
EARLY_TRENDS = WarningKind(
    "early_trends",
    "In a panel, the effects before the start differ from 0, at p < 0.01 in a joint test.",
    "The exposed units and their controls were already moving apart before the start (p = {p_value:.2g}), so "
    "the trends may not be parallel after it.",
    "Add covariates that explain the trends, or keep more alike units with `where`. If the units knew in "
    "advance, `derive` an exposure that starts earlier.",
)
UNITS_LEFT_OUT = WarningKind(
    "units_left_out",
    "More than a tenth of a panel's units, or of its exposed ones, lack a complete row in some period.",
    "{gaps} They were left out, and the estimate describes the others.",
    "To lose fewer, keep a shorter run of periods with `where`.",
)
NONE_UNEXPOSED = WarningKind(
    "none_unexposed",
    "No unit of a panel is never exposed, and more than a tenth are exposed from the first period.",
    "{share:.0%} of the units are exposed from the first period and were left out, while none is never "
    "exposed. The controls may have been coded as exposed.",
    "If a start of 0 stands for never, `derive` the exposure as `start > 0 and year >= start`.",
)
EXPOSURE_STOPS = WarningKind(
    "exposure_stops",
    "In a panel, some unit is unexposed after having been exposed.",
    "The exposure switches off again in {units:,} of the units. They stay in their cohorts, so this is the "
    "effect of having started, whether or not the exposure lasted.",
    "For the effect of an exposure that lasts, keep the periods before it stops with `where`.",
)
FEW_UNITS = WarningKind(
    "few_units",
    "An event study's estimate rests on fewer than 15 exposed units or clusters, though the panel has more.",
    "So far from the start, fewer than 15 exposed units or clusters are seen, and the interval may be far "
    "too narrow.",
    "Rely on the periods nearer to the start, or raise `n` if the table has more.",
)


def panel_warnings(run: Run, estimate: Estimate) -> Iterator[RunWarning]:
    if not (panel := run.plan.panel):
        return
    # The exposed are often few, so that many of them can be lost among few of all the units.
    lost = panel.units[Pattern.INCOMPLETE_EXPOSED]
    exposed = lost + (panel.units.total() - panel.left_out) * (1 - estimate.fit.coding.share_at_reference)
    if panel.incomplete > _MANY_LEFT_OUT * panel.units.total() or lost > _MANY_LEFT_OUT * exposed:
        yield UNITS_LEFT_OUT(gaps=panel.about_gaps)
    always = panel.units[Pattern.ALWAYS_EXPOSED] / panel.units.total()
    # The last cohorts stand in as controls, and so become `zero_words`, only if too few are never exposed.
    if always > _MANY_LEFT_OUT and estimate.fit.coding.zero_words:
        yield NONE_UNEXPOSED(share=always)
    if units := panel.units[Pattern.SWITCHES_OFF]:
        yield EXPOSURE_STOPS(units=units)
    if (since := estimate.parameter.parts.get("since")) is not None:
        if _exposed_units(estimate, since) < _FEW_UNITS <= _exposed_units(estimate, 0):
            yield FEW_UNITS()
    elif (test := trend_test(run, estimate)) and test["p_value"] < _TRENDS_PART:
        yield EARLY_TRENDS(p_value=test["p_value"])


def events_of(run: Run, overall: Estimate) -> list[Estimate]:
    """The event study that goes with an overall effect: the same outcome, in the same subgroup."""
    same = (each for each in run.estimates if each.fit is overall.fit and each.subgroup is overall.subgroup)
    return [each for each in same if each is not overall and each.std_error > 0]


def trend_test(run: Run, overall: Estimate) -> dict[str, float] | None:
    """Wald's test that the earlier effects are all 0.

    It goes back only as far as there are enough exposed units to estimate the covariance, since with few it
    would reject parallel trends far too often.
    """
    tested, freedom = list[Estimate](), math.inf
    for each in reversed(events_of(run, overall)):
        since = each.parameter.parts["since"]
        if since < 0 and (units := _exposed_units(each, since)) >= _FEW_UNITS + 2 * len(tested):
            tested, freedom = [*tested, each], min(units - 1, each.variance.freedom)
    if not tested:
        return None
    # The period before the start has an effect of exactly 0, so the test is that all equal that one.
    values = np.array([*(each.targeted.estimate for each in tested), 0.0])
    return all_equal(values, np.pad(covariance_of(tested), (0, 1)), freedom)


def _exposed_units(estimate: Estimate, since: int) -> float:
    """The independent exposed units, or clusters, that are seen at this time since their start."""
    cohorts, at = estimate.fit.exposure, estimate.subgroup.rows
    assert isinstance(cohorts, Cohorts)
    return estimate.design.units_in(at[cohorts.is_seen(estimate.fit.rows.exposure[at], since)])
