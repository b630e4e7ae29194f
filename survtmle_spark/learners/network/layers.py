"""Several networks of one shape, which are evaluated and updated together in single precision.

Arrays are indexed by network, unit and row. The first unit of every layer is held at 1, as its intercept.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np

from survtmle_spark.learners.network.inputs import EMBEDDING, Inputs
from survtmle_spark.numeric.arrays import Array

_HIDDEN = (32, 32, 32)
_MOMENTUM, _MEMORY = 0.9, 0.99  # Adam's β₁ and β₂


@lru_cache(maxsize=2)
def _zeros(shape: tuple[int, ...]) -> Array:
    """NumPy takes the maximum of two arrays five times as fast as that of an array and a number."""
    return np.zeros(shape, np.float32)


class Networks:
    """ReLU networks that are trained by Adam. A network's parameters are one row of a matrix."""

    def __init__(self, inputs: Inputs, outputs: int, rng: np.random.Generator) -> None:
        count, numbers, _ = inputs.numbers.shape
        widths = [numbers + EMBEDDING * inputs.codes.shape[1], *_HIDDEN, outputs]
        shapes = [(after, before) for before, after in pairwise(widths)] + [(EMBEDDING, inputs.levels)]
        ends = np.cumsum([rows * columns for rows, columns in shapes])
        self._all, self._gradient, self._mean, self._square = np.zeros((4, count, ends[-1]), np.float32)
        (*self._weights, self._embedding), (*self._by_weight, self._by_embedding) = (
            [
                part.reshape(count, *shape)
                for part, shape in zip(np.split(each, ends, 1), shapes, strict=False)
            ]
            for each in (self._all, self._gradient)
        )
        for weights in self._weights[:-1]:
            weights[:] = rng.normal(0, weights.shape[2] ** -0.5, weights.shape)
        self._embedding[:] = rng.normal(0, 0.01, self._embedding.shape)
        self._steps = 0

    def forward(self, numbers: Array, codes: Array, turn: int = 0) -> list[Array]:
        """Every layer's values, from the inputs to the outputs. Network k + `turn` takes the k-th part."""
        *hidden, last = (np.roll(each, -turn, 0) for each in self._weights) if turn else self._weights
        if codes.size:
            looked_up = self._embedding.ravel().take(self._positions(codes, turn))
            numbers = np.concatenate([numbers, looked_up], axis=1)
        layers = [numbers]
        for weights in hidden:
            values = weights @ layers[-1]
            np.maximum(values, _zeros(values.shape), out=values)
            values[:, 0] = 1
            layers.append(values)
        return [*layers, last @ layers[-1]]

    def step(self, layers: list[Array], codes: Array, slope: Array, rate: float, lasso: float) -> None:
        """One update, given the layers' values and the loss's derivative by each output."""
        for depth in reversed(range(len(self._weights))):
            np.matmul(slope, layers[depth].swapaxes(1, 2), out=self._by_weight[depth])
            if depth:
                slope = self._weights[depth].swapaxes(1, 2) @ slope
                slope *= layers[depth] > 0
                slope[:, 0] = 0
        if codes.size:
            by_input = self._weights[0][:, :, -EMBEDDING * codes.shape[1] :].swapaxes(1, 2) @ slope
            sums = np.bincount(self._positions(codes).ravel(), by_input.ravel(), self._embedding.size)
            self._by_embedding[:] = sums.reshape(self._embedding.shape)
        self._steps += 1
        # The tiny terms keep an idle weight's moments from decaying to subnormal numbers, which are slow.
        self._mean += (1 - _MOMENTUM) * (self._gradient + 1e-15 - self._mean)
        self._square += (1 - _MEMORY) * (self._gradient**2 + 1e-16 - self._square)
        unbiased = (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        self._all -= rate * unbiased * self._mean / np.sqrt(self._square)
        # A lasso on the first layer lets the networks ignore the inputs that do not matter.
        for weights in (self._weights[0][:, :, 1:], self._embedding):
            weights -= np.clip(weights, -rate * lasso, rate * lasso)

    def _positions(self, codes: Array, turn: int = 0) -> Array:
        """Where the numbers of these codes lie in the flattened embeddings."""
        count, _, levels = self._embedding.shape
        starts = (np.arange(count * EMBEDDING) + turn * EMBEDDING) % (count * EMBEDDING) * levels
        return (starts.reshape(count, -1, 1, 1) + codes[:, None]).reshape(count, -1, codes.shape[2])
