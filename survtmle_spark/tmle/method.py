"""The two methods: ours, and the procedure that Bertail, Chambaz and Joly published."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survtmle_spark.estimand import Targeted
from survtmle_spark.nuisance.bounds import Bounds
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.tmle import paper
from survtmle_spark.tmle.spec import EstimandSpec


@dataclass(frozen=True)
class Method:
    seeks_out: bool = True  # rare rows, in the strata and in the pilot
    h_is_root_mean_square: bool = False  # of D in a stratum, rather than its standard deviation
    two_phase: bool = True  # the variance uses the strata and their counts
    checks_models: bool = True  # and may score more rows than it fitted

    def weights(self, p: Array, rows: Array, sampled: Array) -> Array:
        """By stratum, calibrated to its count."""
        return rows / np.maximum(sampled, 1)

    def bounds(self, usual: Bounds) -> Bounds:
        return usual

    def spec(self, usual: EstimandSpec) -> EstimandSpec:
        return usual

    def variance_factor(self, targeted: Targeted) -> float:
        return 1.0

    def details(self, targeting: Mapping[str, Any], n_variance: float) -> dict[str, Any]:
        return dict(targeting)


@dataclass(frozen=True)
class PapersMethod(Method):
    seeks_out: bool = False
    h_is_root_mean_square: bool = True
    two_phase: bool = False
    checks_models: bool = False

    def weights(self, p: Array, rows: Array, sampled: Array) -> Array:
        """Horvitz and Thompson's."""
        return 1 / p

    def bounds(self, usual: Bounds) -> Bounds:
        return replace(usual, arms=(paper.LEAST_PROPENSITY,) * 2)

    def spec(self, usual: EstimandSpec) -> EstimandSpec:
        return replace(
            usual,
            on_fit=usual.on_fit or usual.as_in_paper,
            kinds=tuple(k for k in usual.kinds if k != "levels"),
        )

    def variance_factor(self, targeted: Targeted) -> float:
        """se² = Σ_n / (n (1 − Γ_n)²)."""
        return float(1 / (1 - targeted.details.get("gamma_n", 0)) ** 2)

    def details(self, targeting: Mapping[str, Any], n_variance: float) -> dict[str, Any]:
        sigma = {"sigma_n": n_variance * (1 - targeting["gamma_n"]) ** 2} if "gamma_n" in targeting else {}
        return {**targeting, **sigma}


METHODS = {"default": Method(), "paper": PapersMethod()}
