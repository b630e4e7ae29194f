"""The bias margin: what the standard error allows for the error of the nuisance models.

A doubly robust estimate keeps a second-order remainder. The folds' models share it, so their spread cannot
show it. We estimate it as the change in the estimate, on the same rows, under a comparison fit: the first
stage on a quarter of its rows, with the network as it was after a third of its training, on half of its rows.
If the final fit has at most half the bias of that one, the change is at least the bias that is left.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Remainder:
    value: float  # the estimate under the comparison fit, less that under the main fit
    noise: float  # the sampling variance of that difference

    @property
    def bias_margin(self) -> float:
        """√max(value² − noise, 0). Its square is added to the variance."""
        return math.sqrt(excess) if (excess := self.value**2 - self.noise) > 0 else 0.0
