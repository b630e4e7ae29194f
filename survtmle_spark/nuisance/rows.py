"""Data and predictions side by side: all that an estimand's terms need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from survtmle_spark.numeric.arrays import Array, taken
from survtmle_spark.numeric.ops import NUMPY, Ops, Values


@dataclass(frozen=True)
class Arm:
    """One arm of the exposure, as every row sees it."""

    has: Values  # whether the row is in it
    q: Values  # the outcome's regression in it
    g: Values  # its propensity score, bounded away from 0 so that it can be divided by
    unbounded_g: Values


@dataclass(frozen=True)
class Rows:
    exposure: Values
    outcome: Values  # 0 where it is missing
    observed: Values  # 1{Y is not missing} / P(Y is not missing | A, W)
    arms: tuple[Arm, ...]  # the reference first
    # The other predictions, such as mu = E[A | W], and constants of the exposure.
    more: Mapping[str, Values] = field(default_factory=dict)
    outcome_range: tuple[float, float] = (0.0, 1.0)
    weight: Values = None  # It adds up to 1. Only rows on the driver have it.

    def own_q(self, ops: Ops = NUMPY) -> Values:
        """The outcome's regression at each row's own exposure."""
        q = self.arms[0].q
        for arm in self.arms[1:]:
            q = ops.where(arm.has, arm.q, q)
        return q

    def with_q(self, by_arm: list[Values]) -> Rows:
        return replace(self, arms=tuple(replace(arm, q=q) for arm, q in zip(self.arms, by_arm, strict=True)))

    def take(self, at: Array) -> Rows:
        if len(at) == len(self.weight):
            return self
        arms = tuple(Arm(**taken(vars(arm), at)) for arm in self.arms)
        rows = Rows(**taken(vars(self), at))
        return replace(rows, arms=arms, more=taken(self.more, at), weight=rows.weight / rows.weight.sum())
