"""Double cross-fitting (Newey and Robins, 2018) of many regressions that share one trunk.

The rows are in three parts, and a network is trained on each. A row's outcome regressions come from the
network of the next part, and its propensity scores from that of the last. The bias of a doubly robust
estimate is the mean product of the two errors, so noise that they do not share leaves none.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from types import EllipsisType

import numpy as np
import threadpoolctl

from survtmle_spark.learners.features import Features
from survtmle_spark.learners.network.heads import Head, HeldOutModel
from survtmle_spark.learners.network.inputs import inputs_of
from survtmle_spark.learners.network.layers import Networks
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.progress import log

PARTS = 3
# The first two are for a million rows. Fewer rows take fewer and smaller steps.
_STEPS, _BATCH, _RATE, _WARM_UP_STEPS = 1_500, 512, 0.02, 20
_PREDICTED_AT_ONCE = 1_024  # rows. Their layers stay in the processor's cache


def train_network(
    x: Features, heads: Sequence[Head], weight: Array, part: Array, seed: int
) -> tuple[list[HeldOutModel], list[HeldOutModel]]:
    """Each head's model after training on half of the rows, and after twice as long again on all of them."""
    # More threads would not speed up matrices this small, and might change the order of their sums.
    # Before version 3, threadpoolctl prints a traceback for a BLAS that is newer than itself.
    can_limit = hasattr(threadpoolctl, "ThreadpoolController")
    with threadpoolctl.threadpool_limits(1, "blas") if can_limit else nullcontext():
        training, found = _Training(x, heads, weight, part, seed), []
        for share, length in ((0.5, 1), (1.0, 2)):
            log.info("Training a neural network on %s rows", f"{round(share * x.size):,}")
            training.train(round(length * _STEPS * (x.size / 1e6) ** (1 / 2)), share)
            found.append(training.held_out())
    return found[0], found[1]


class _Training:
    """The rows, shuffled, and the networks. Arrays are indexed by part, column and row."""

    def __init__(self, x: Features, heads: Sequence[Head], weight: Array, part: Array, seed: int) -> None:
        rng = np.random.default_rng(seed)
        parts = [rng.permutation(np.flatnonzero(part == each)) for each in range(PARTS)]
        # A part with fewer rows than the others repeats some, so that all three take each step together.
        self._rows = np.array([np.resize(each, max(map(len, parts))) for each in parts])
        self._heads, self._size = heads, x.size
        self._inputs = inputs_of(x, [head.y for head in heads], self._rows)
        self._y = self._arranged([head.scale.target(head.y) for head in heads])
        self._weight = self._arranged([weight / weight.mean() * ~np.isnan(head.y) for head in heads])
        bases = [head.basis(head.x) for head in heads]
        self._basis = self._arranged([function for basis in bases for function in basis])
        # This matrix of heads × outputs says which of the network's outputs belong to each head.
        self._owner = np.repeat(np.eye(len(heads), dtype=np.float32), list(map(len, bases)), axis=1)
        self._binary = np.array([head.scale.probability for head in heads])
        self._intercepts = np.array([[head.scale.centre] for head in heads], np.float32)[self._binary]
        self._networks = Networks(self._inputs, self._owner.shape[1], rng)

    def train(self, steps: int, share: float) -> None:
        """Go on training, on this share of each part's rows, at a rate that falls to 0."""
        size = int(share * self._rows.shape[1])
        batch = min(round(_BATCH * (self._size / 1e6) ** (1 / 3)), size // 2)
        # Noise alone gives a weight a mean Adam step of about √(batch / size). The more inputs there are, the
        # more clearly each must stand out from that.
        lasso = min(0.15 * self._inputs.numbers.shape[1] ** 0.5, 2) * (batch / size) ** 0.5
        information = noise = np.zeros((PARTS, len(self._heads), 1), np.float32)
        for step in range(steps):
            start = step * batch % (size - batch)
            at = np.s_[..., start : start + batch]
            layers = self._networks.forward(self._inputs.numbers[at], self._inputs.codes[at])
            slope, curvature = self._derivatives(layers[-1], at)
            # Dividing each head's loss by its dispersion puts all on the scale of a log-likelihood, whatever
            # their noise and their weights. So neither a rare outcome nor a precise one is drowned out.
            information = 0.98 * information + curvature.sum(axis=2, keepdims=True)
            noise = 0.98 * noise + np.square(slope).sum(axis=2, keepdims=True)
            slope *= information / (noise + 0.01 * information + 1e-6) / batch
            rate = _RATE * min((step + 1) / _WARM_UP_STEPS, 1 - step / steps)
            by_output = self._owner.T @ slope * self._basis[at]
            self._networks.step(layers, self._inputs.codes[at], by_output, rate, lasso)

    def held_out(self) -> list[HeldOutModel]:
        turns = [1 if head.of_outcome else 2 for head in self._heads]
        outputs = {turn: self._outputs(turn) for turn in set(turns)}
        return [
            HeldOutModel(head.scale, head.basis, outputs[turn][owned > 0])
            for head, turn, owned in zip(self._heads, turns, self._owner, strict=True)
        ]

    def _derivatives(self, outputs: Array, at: tuple[EllipsisType, slice]) -> tuple[Array, Array]:
        """The first and second derivatives of each row's weighted loss by each head's linear predictor."""
        fitted, weight = self._owner @ (outputs * self._basis[at]), self._weight[at]
        probability = 0.5 + 0.5 * np.tanh(0.5 * (fitted[:, self._binary] + self._intercepts))
        curvature = np.ones_like(fitted)
        fitted[:, self._binary], curvature[:, self._binary] = probability, probability * (1 - probability)
        return weight * (fitted - self._y[at]), weight * curvature

    def _outputs(self, turn: int) -> Array:
        """Outputs × rows, in the rows' own order, from the network that is `turn` parts on."""
        found = np.empty((self._owner.shape[1], self._size), np.float32)
        for start in range(0, self._rows.shape[1], _PREDICTED_AT_ONCE):
            at = np.s_[..., start : start + _PREDICTED_AT_ONCE]
            outputs = self._networks.forward(self._inputs.numbers[at], self._inputs.codes[at], turn)[-1]
            found[:, self._rows[at]] = outputs.swapaxes(0, 1)
        return found

    def _arranged(self, columns: Sequence[Array]) -> Array:
        return np.stack([each.astype(np.float32).take(self._rows) for each in columns], axis=1)
