"""An outcome that is a censored time. Each horizon gives a response for the usual estimands."""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from survtmle_spark.errors import DataError
from survtmle_spark.nuisance.censoring import CensoredResponse, FollowUp
from survtmle_spark.nuisance.kaplan_meier import RiskSets
from survtmle_spark.nuisance.responses import UNCORRECTED, Coded, Response
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array, quantiles
from survtmle_spark.numeric.ops import Ops, Values
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.labels import number_label
from survtmle_spark.tmle.estimability import SubgroupRows
from survtmle_spark.tmle.outcomes import Held, Outcome
from survtmle_spark.tmle.spec import EstimandSpec, Variables
from survtmle_spark.tmle.terms import Parameter

_CODES = "Code it as 0 for censored, 1 for the event, and any other whole number for a competing event."
_ROUNDING = 2e-7  # of a time
_MOST_CODES = 30
_ENOUGH_ROWS = 50_000
LEAST_FOLLOWED = 0.005  # the share of an arm's survivors that must be followed to a horizon


@dataclass(frozen=True, kw_only=True)
class TimeOutcome(Outcome):
    event: Coding
    horizons: tuple[float, ...]  # The default ones are settled once rows are drawn.
    first_ending: float = 0.0  # Up to this time, no row's restricted time can differ from another's.
    ties: tuple[float, ...] = ()  # the times that several drawn rows share, in rising order

    def on_tie(self, time: float) -> float:
        """A tied time that differs from this one only by rounding, as 0.3 in single precision does."""
        at = bisect_right(self.ties, time * (1 + _ROUNDING)) - 1
        return self.ties[at] if at >= 0 and self.ties[at] >= time * (1 - _ROUNDING) else time

    @cached_property
    def follow_up(self) -> FollowUp:
        return FollowUp(
            self.response.columns[0], self.event, self.on_tie(max(self.horizons, default=math.inf))
        )

    def parameters(self, spec: EstimandSpec, given: Variables) -> list[Parameter]:
        found = []
        # Until the default horizons are known, the memory budget needs only their number.
        horizons = self.horizons or (1.0, 2.0, 3.0)
        varying = [
            each for each in horizons if spec.of_time == "risk" or self.on_tie(each) > self.first_ending
        ]
        for horizon in varying or horizons:
            # A constant cannot be fitted, so a row that is to have no estimate borrows the risk's models.
            response = self.response_at(horizon, spec.of_time if varying else "risk", given.coding)
            for each in spec.parameters(replace(given, outcome=response)):
                parts = {**each.parts, "horizon": horizon, "quantity": response.name}
                label = f"{each.label}[{number_label(horizon)}]"
                check = partial(_is_followed, response.horizon) if varying else lambda _: "no earlier event"
                found.append(replace(each, label=label, parts=parts, checks=(check,)))
        return found

    def response_at(self, horizon: float, kind: str, arms: Coding) -> CensoredResponse:
        follow_up, label, horizon = self.follow_up, number_label(horizon), self.on_tie(horizon)

        def as_seen(coded: Coded, ops: Ops) -> Values:
            time, code = follow_up.of_rows(coded)
            if kind == "risk":
                return ops.where((code == 1) & (time <= horizon), 1.0, 0.0)
            return ops.where(time < horizon, time, horizon)

        def beside(coded: Coded, ops: Ops) -> dict[str, Values]:
            time, code = follow_up.of_rows(coded)
            return {UNCORRECTED: as_seen(coded, ops), "time": time, "code": code}

        name = f"the risk of {self.event.measure.name} up to {self.response.name} = {label}"
        name = name if kind == "risk" else f"the mean of {self.response.name} up to {label}"
        span, columns = (0.0, 1.0 if kind == "risk" else horizon), (follow_up.time, self.event, arms)
        return CensoredResponse(
            name, columns, as_seen, span, beside=beside, follow_up=follow_up, horizon=horizon
        )

    def settled(self, held: Held) -> TimeOutcome:
        frame, weight = held()
        (time, code), name = self.follow_up.in_frame(frame), self.event.measure.name
        _check_codes(name, np.unique(code))
        first, last = time[code == 1].min(), time.max() if (code == 1).all() else math.inf
        horizons = self.horizons or _default_horizons(
            quantiles(time, weight * (time < last), [0.85])[0], first
        )
        distinct, rows = np.unique(time, return_counts=True)
        tied = replace(self, ties=tuple(distinct[rows > 1].tolist()))
        if tied.on_tie(horizons[0]) < first or tied.on_tie(horizons[-1]) >= last:
            raise DataError(
                f"`horizons` must lie among the events' times, and {name!r} is 1 from {first:g} to "
                f"{time[code == 1].max():g}. Give them in the units of {self.response.name!r}, or in days if "
                "that is a duration."
            )
        competing = (
            f"Codes of {name} above 1 are competing events. A risk is the cumulative incidence of code 1, "
            "and a restricted mean is of the time until an event of any kind."
        )
        notes = (competing,) if code.max() > 1 else ()
        return replace(tied, horizons=horizons, first_ending=time[code > 0].min(), notes=notes)


def time_outcome(time: Response, event: Response, horizons: tuple[float, ...]) -> TimeOutcome:
    if time.range[0] < 0:
        raise DataError(
            f"With `event`, the outcome {time.name!r} is a time from the start of follow-up, and it goes "
            f"down to {time.range[0]:g}. Mend those rows, or leave them out with `where`."
        )
    return TimeOutcome(time, event=event.columns[0], horizons=horizons)


def _check_codes(name: str, codes: Array) -> None:
    if len(codes) > _MOST_CODES:
        raise DataError(f"`event`: {name!r} has {len(codes):,} values. A time belongs in `outcome`. {_CODES}")
    if len(odd := codes[(codes != np.round(codes)) | (codes < 0)]):
        raise DataError(f"`event`: {name!r} has the value {odd[0]:g}. {_CODES}")
    if 1 not in codes:
        raise DataError(f"`event`: {name!r} is never 1 on the eligible rows. {_CODES}")
    if 2 in codes and 0 not in codes:
        raise DataError(
            f"`event`: {name!r} holds 1 and 2 and no 0, as R codes censored and dead. If so, use `derive: "
            f"ended={name} - 1`. If nothing is censored and 2 is a competing event, recode that as 9."
        )


def _default_horizons(last: float, first_event: float) -> tuple[float, ...]:
    """Up to three multiples of a round step, after the first event and within most rows' follow-up."""
    last = max(last, first_event) or 1.0
    return tuple(each for each in round_times(last, 3)[-3:] if each > first_event) or (float(last),)


def round_times(last: float, least: int) -> list[float]:
    """The multiples up to `last` of the largest round step that has at least this many."""
    unit = 10.0 ** math.floor(math.log10(last / least))
    step = max(each * unit for each in (1, 2, 2.5, 5) if each == 1 or each * unit <= last / least)
    return [float(f"{step * each:.6g}") for each in range(1, int(last / step) + 1)]


def _is_followed(horizon: float, subgroup: SubgroupRows) -> str | None:
    if any(followed(subgroup.rows, arm, horizon) < LEAST_FOLLOWED for arm in subgroup.arms):
        return f"an arm with next to no rows followed until {horizon:g}"
    return None


def followed(rows: Rows, arm: int, horizon: float) -> float:
    """An arm's chance of being uncensored at the horizon, by Kaplan and Meier's estimator for censoring."""
    at = np.flatnonzero(rows.arms[arm].has)
    at = at[:: len(at) // _ENOUGH_ROWS + 1]
    sets = RiskSets.of(rows.more["time"][at], rows.more["code"][at] == 0, rows.weight[at], 0 * at)
    return float(np.prod(1 - sets.hazard[sets.time < horizon]))
