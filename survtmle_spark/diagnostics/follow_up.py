"""Whether enough rows were followed to a horizon, and enough events seen by then."""

from collections.abc import Iterator

import numpy as np

from survtmle_spark.diagnostics.scarcity import LEAST_EVENTS
from survtmle_spark.nuisance.censoring import CensoredResponse
from survtmle_spark.nuisance.fitting import arm_rows
from survtmle_spark.numeric.arrays import mean
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.source import Cells
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.run import Run
from survtmle_spark.tmle.time_to_event import followed
from survtmle_spark.warning import RunWarning, WarningKind

_FEW_AT_RISK = 10
_THIN = 0.05  # as a chance of being uncensored, or as a share of an arm whose fate is guessed
THIN_FOLLOW_UP = WarningKind(
    "thin_follow_up",
    "At a horizon, an arm has under 10 rows at risk or under a 5% chance of being uncensored, or 5% of it "
    "is of a kind that is never followed so far.",
    "Few of the {arm_rows} were followed until {horizon:g}: {how}. The estimate leans on those few, and its "
    "interval may be too narrow.",
    "Choose earlier `horizons`.",
)
FEW_EVENTS_BY_HORIZON = WarningKind(
    "few_events_by_horizon",
    "An arm has fewer than ten events by a horizon.",
    "The {arm_rows} have {events:,.0f} of the events by {horizon:g}: too few to trust the interval.",
    "Choose later `horizons`, or merge small arms or subgroups.",
)
CENSORED_ROWS_DROPPED = WarningKind(
    "censored_rows_dropped",
    "Rows were dropped for lacking their time or `event`, and they hardly have events or no row is censored.",
    "{rows:,} rows were dropped for having no {name!r}, and {sign}. If those are rows whose event has not "
    "come, the risks are too high.",
    "With `derive`, give such rows an `event` of 0, and the time for which they were followed.",
)


def dropped_warnings(run: Run) -> Iterator[RunWarning]:
    response = run.estimates[0].fit.response
    if not isinstance(response, CensoredResponse):
        return
    time, event = response.follow_up.time.measure.name, response.follow_up.event
    if response.follow_up.in_frame(run.evaluated.frame)[1].all():
        for name in (time, event.measure.name):
            if rows := run.dropped.missing.get(name):
                yield CENSORED_ROWS_DROPPED(rows=rows, name=name, sign="no other is censored")
    elif _timeless_lack_events(run.dropped.counted, time, event):
        yield CENSORED_ROWS_DROPPED(rows=run.dropped.missing[time], name=time, sign="they hardly have events")


def _timeless_lack_events(cells: Cells, time: str, event: Coding) -> bool:
    """Whether the rows that lack a time have so few events that dropping them visibly raises the risks."""
    if time not in cells.keys or event.measure.name not in cells.keys:
        return False
    keys, timeless = cells.keys[event.measure.name], cells.keys[time].isna().to_numpy()
    # A numeric event's key is 0 where its code is 1.
    had_event = (
        keys.notna() & ~keys.isin(event.zero_words) if event.measure.is_text else keys == 0
    ).to_numpy()
    expected = cells.rows @ timeless * mean(had_event, cells.rows * ~timeless)
    matters = expected > max(LEAST_EVENTS, np.sqrt(cells.rows @ had_event) / 2)
    return bool(matters and cells.rows @ (timeless & had_event) < expected / 10)


def follow_up_warnings(estimate: Estimate) -> Iterator[RunWarning]:
    fit, at = estimate.fit, estimate.subgroup.rows
    if not isinstance(fit.response, CensoredResponse) or fit.response.scores is None:
        return
    horizon, rows = fit.response.horizon, fit.rows.take(at)
    time, count = rows.more["time"], estimate.design.count[at]
    guessed = fit.response.scores.risk_sets(fit.sample)[1].unfollowed(horizon)[at]
    for arm in estimate.parameter.arms:
        inside = rows.arms[arm].has
        named = {"arm_rows": arm_rows(fit.exposure, arm, "rows"), "horizon": horizon}
        if (events := count @ (inside & (rows.more["code"] == 1) & (time <= horizon))) < LEAST_EVENTS:
            yield FEW_EVENTS_BY_HORIZON(events=events, **named)
        chance, share = followed(rows, arm, horizon), mean(guessed, rows.weight * inside / rows.arms[arm].g)
        if chance < 1 and (left := count @ (inside & (time >= horizon))) < _FEW_AT_RISK:
            yield THIN_FOLLOW_UP(how=f"{left:,.0f} are still at risk then", **named)
        elif chance < _THIN:
            yield THIN_FOLLOW_UP(how=f"the chance of being uncensored is {chance:.1%}", **named)
        elif share > _THIN:
            yield THIN_FOLLOW_UP(how=f"for {share:.0%} of the table, no like row of that arm was", **named)
