"""The regressions that a network learns, each as a varying-coefficient model.

A head's linear predictor is Σ b_k(exposure) · f_k(covariates). The network learns the f_k and never sees the
exposure. So one trunk serves the propensity score too, and a row's f_k give its regression at any exposure.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survtmle_spark.learners.features import Features
from survtmle_spark.numeric.arrays import Array, logit, mean
from survtmle_spark.numeric.ops import expit

ROW = "\0row"  # The column of each row's position among those that the network was given.
_BUMPS = 7


@dataclass(frozen=True)
class ExposureBasis:
    """A constant and, for a regression on the exposure, a line and Gaussian bumps at some of its values."""

    name: str | None = None
    centres: Array | None = None

    @staticmethod
    def over(x: Features, name: str, rows: Array) -> ExposureBasis:
        values = x.columns[name][rows] if name in x.informative else np.zeros(1)
        centres = np.unique(values)
        if len(centres) > _BUMPS and name not in x.levels:
            inner = np.unique(np.quantile(values, np.linspace(0.02, 0.98, _BUMPS)))
            centres = inner if len(inner) > 1 else centres[[0, -1]]
        return ExposureBasis(name, centres) if len(centres) > 1 else ExposureBasis()

    def __call__(self, x: Features) -> Array:
        """Functions × rows."""
        if self.name is None or self.centres is None:
            return np.ones((1, x.size))
        values, centres = x.columns[self.name], self.centres[:, None]
        line = np.clip((values - centres.mean()) / np.ptp(centres), -4, 4) * 2
        bumps = np.exp(-np.square((values - centres) / np.gradient(centres, axis=0)))
        return np.vstack([np.ones(x.size), line, bumps])


@dataclass(frozen=True)
class Head:
    x: Features
    y: Array  # NaN on the rows that the regression does not use
    basis: ExposureBasis
    scale: Scale
    of_outcome: bool


@dataclass(frozen=True)
class Scale:
    """From the network's linear predictor, which starts at 0 and is of about unit size, to a prediction."""

    centre: float
    spread: float
    probability: bool

    @staticmethod
    def of(y: Array, weight: Array, probability: bool) -> Scale:
        centre = mean(y, weight)
        if probability:
            return Scale(float(logit(np.array(centre))), 1.0, True)
        return Scale(centre, mean((y - centre) ** 2, weight) ** 0.5, False)

    def target(self, y: Array) -> Array:
        # Training magnifies the last digits, so they are rounded away. Else the outcome's units would matter.
        return np.nan_to_num(y if self.probability else np.round((y - self.centre) / self.spread * 512) / 512)


@dataclass(frozen=True)
class HeldOutModel:
    """It predicts only the rows that the network was given, each from a network that did not train on it."""

    scale: Scale
    basis: ExposureBasis
    coefficients: Array  # functions × rows

    def predict(self, features: Features) -> Array:
        terms = self.coefficients.take(features.columns[ROW], axis=1) * self.basis(features)
        linear = self.scale.centre + self.scale.spread * terms.sum(axis=0)
        return expit(linear) if self.scale.probability else linear
