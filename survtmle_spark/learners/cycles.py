"""The hour, weekday and month of a time covariate, as categories beside the time itself.

A learner that sees only the time would need to fit each day's and each week's pattern anew.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY, Ops, Values
from survtmle_spark.table.plan import UNITS_PER_DAY, Plan

_LEAST_SPAN = 0.75  # of a period. Over a shorter time, a cycle is only a coarse copy of the time
_AMPLE_ROWS = 200  # for each level. With so many, a needless cycle costs under 1% of the precision
_CHANCE = 0.05  # that a test keeps a needless cycle

_FOUR_YEARS = np.arange(4 * 365 + 1).astype("datetime64[D]")  # its months repeat from 1901 to 2099
# Each cycle's period in days, its steps in a day, and the steps' labels from the start of 1970, in UTC.
_CALENDAR = {
    "hour": (1, 24, np.array([f"{hour:02}:00 UTC" for hour in range(24)])),
    "weekday": (7, 1, pd.DatetimeIndex(_FOUR_YEARS[:7]).day_name().to_numpy(str)),
    "month": (365, 1, pd.DatetimeIndex(_FOUR_YEARS).month_name().to_numpy(str)),
}


@dataclass(frozen=True)
class Cycle:
    column: str
    kind: str  # hour, weekday or month
    step: float  # in the column's units
    levels: tuple[str, ...]  # those that the sample has, the commonest first
    codes: tuple[int, ...]  # for each step in turn. A level that the sample lacks counts as the first

    def code(self, times: Values, ops: Ops) -> Values:
        """No time may be missing."""
        place = step_in_cycle(times, self.step, len(self.codes), ops)
        return ops.index(ops.pick(place, np.array(self.codes)), len(self.levels))


def find_cycles(frame: pd.DataFrame, plan: Plan) -> list[Cycle]:
    """A small sample keeps only the cycles that an exposure or an outcome follows (double selection)."""
    return [
        cycle
        for name in plan.numbers
        if plan.kinds[name] in UNITS_PER_DAY
        for rows in [frame[frame[name].notna()]]
        for cycle in _cycles_of(name, rows[name].to_numpy(), UNITS_PER_DAY[plan.kinds[name]])
        if len(rows) >= _AMPLE_ROWS * len(cycle.levels)
        or any(_follows(rows[each.name], cycle.code(rows[name].to_numpy(), NUMPY)) for each in plan.measures)
    ]


def _cycles_of(name: str, times: Array, units_per_day: int) -> Iterator[Cycle]:
    for kind, (days, steps_per_day, labels) in _CALENDAR.items():
        step = units_per_day / steps_per_day
        if step >= 1 and len(times) and np.ptp(times) >= _LEAST_SPAN * days * units_per_day:
            found, rows = np.unique(
                labels[step_in_cycle(times, step, len(labels), NUMPY)], return_counts=True
            )
            levels = found[np.argsort(-rows, kind="stable")].tolist()
            codes = tuple(levels.index(each) if each in levels else 0 for each in labels)
            if len(levels) > 1:
                yield Cycle(name, kind, step, tuple(levels), codes)


def step_in_cycle(times: Values, step: float, steps: int, ops: Ops) -> Values:
    """⌊times / step⌋ modulo `steps`, with ⌊x⌋ written as −⌈−x⌉."""
    whole = -ops.call("ceil", times / -step)
    return ops.index(whole + steps * ops.call("ceil", whole / -steps), steps)


def _follows(values: pd.Series, codes: Array) -> bool:
    """By the Kruskal-Wallis test, which a heavy tail cannot mislead."""
    ranks = (values if values.dtype.kind == "f" else values.astype(object)).rank().dropna()
    if not ranks.var() > 0:
        return False
    groups = (ranks - ranks.mean()).groupby(codes[values.notna().to_numpy()]).agg(["sum", "size"])
    return bool(chdtrc(len(groups) - 1, (groups["sum"] ** 2 / groups["size"]).sum() / ranks.var()) < _CHANCE)
