"""The models' own error in an estimate.

It is set by the rows that were fitted, and does not fall as more are scored. The folds' models share it, so
their spread cannot show it. It shows as drift: how far the estimate moves, on the same rows, with models
fitted on a quarter as many. If the bias falls at least as fast as 1 / √n, the drift is at least the bias
that is left.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Remainder:
    value: float  # the rival models' estimate minus ours
    noise: float  # its variance from the scored rows' own luck

    @property
    def bias_margin(self) -> float:
        """What is added, in squares, to the standard error."""
        return math.sqrt(excess) if (excess := self.value**2 - self.noise) > 0 else 0.0
