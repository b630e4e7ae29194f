"""The generalised propensity score: the density of A = μ(W) + σ(W) ε, with ε of any one smooth shape."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from survtmle_spark.numeric.arrays import Array, effective_size, mean, quantiles

# ε is smoothed on the scale asinh(ε / _BEND), so that the kernel widens where the rows thin out.
_BEND = 2.5
_GRID, _STEP = np.linspace(-8, 8, 1_601, retstep=True)
_MIXED_ROWS = 500
_MARGINAL_POINTS = 200


@dataclass(frozen=True)
class Density:
    logs: Array  # of ε's density, on the grid
    range: tuple[float, float]  # of ε in the sample
    points: Array  # of the exposure
    marginal_logs: Array  # of its density there, averaged over the covariates

    def log(self, a: Array | float, mu: Array, spread: Array) -> Array:
        return _log_density(self.logs, a, mu, spread)

    def log_weight(self, a: Array | float, mu: Array, spread: Array) -> Array:
        """log p(a) / p(a | W)."""
        return np.interp(a, self.points, self.marginal_logs) - self.log(a, mu, spread)


def fit_density(a: Array, mu: Array, spread: Array, weight: Array) -> Density:
    errors = (a - mu) / spread
    # Whole numbers must be blurred, or their spikes would seem to move with the covariates.
    gaps = np.diff(np.unique(a))
    blur = 0.6 * np.median(gaps) / np.median(spread) / _BEND if len(gaps) else 0.0
    logs = np.log(_smoothed(np.arcsinh(errors / _BEND), weight, blur) / (_BEND * np.cosh(_GRID)))
    order = np.argsort(mu, kind="stable")
    mixed = order[quantiles(np.arange(len(a)), weight[order], (np.arange(_MIXED_ROWS) + 0.5) / _MIXED_ROWS)]
    points = np.unique(quantiles(a, weight, np.linspace(0, 1, _MARGINAL_POINTS)))
    marginal = np.exp(_log_density(logs, points[:, None], mu[mixed], spread[mixed])).mean(axis=1)
    return Density(logs, (float(errors.min()), float(errors.max())), points, np.log(marginal))


def _log_density(logs: Array, a: Array | float, mu: Array, spread: Array) -> Array:
    return np.interp(np.arcsinh((a - mu) / spread / _BEND), _GRID, logs) - np.log(spread)


def _smoothed(values: Array, weight: Array, least_width: float) -> Array:
    """A kernel estimate on the grid that keeps the values' variance, with one row's mass spread widely."""
    size, centre = effective_size(weight), mean(values, weight)
    deviation = max(np.sqrt(mean((values - centre) ** 2, weight)), _STEP)
    middle = np.ptp(quantiles(values, weight, [0.25, 0.75])) / 1.34
    # Ratios of a density are like its derivative, which takes a wider kernel than it does itself.
    width = 0.9 * np.clip(middle, deviation / 2, deviation) * size ** (-1 / 7)
    width = min(max(width, least_width), 0.9 * deviation)
    drawn_in = centre + (values - centre) * np.sqrt(1 - (width / deviation) ** 2)
    cell = np.clip(np.rint((drawn_in - _GRID[0]) / _STEP), 0, len(_GRID) - 1).astype(np.intp)
    mass = np.bincount(cell, weight / weight.sum(), len(_GRID))
    return gaussian_filter1d(mass, width / _STEP, truncate=6) / _STEP + np.exp(-np.abs(_GRID)) / (2 * size)
