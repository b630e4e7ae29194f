"""The interface through which users bring an estimand of their own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from pkgutil import iter_modules
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from survtmle_spark.numeric.arrays import Array


# Listed, not imported, so that the settings can be checked before numpy loads.
BUILT_IN = tuple(each.name for each in iter_modules([str(Path(__file__).parent / "estimands")]))


@dataclass(frozen=True)
class Fit:
    """The sampled rows and their out-of-fold predictions. Every array has one entry for each row."""

    exposure: Array  # A minus its reference value; 0 or 1 for a two-valued exposure
    outcome: Array  # Y; 0 where it is missing
    weight: Array  # the sampling weights, scaled to sum to 1
    observed: Array  # 1, or under `missing: model` 1{Y is not missing} / P(Y is not missing | A, W)
    q0: Array  # E[Y | A = 0, W]
    q1: Array  # E[Y | A = 1, W]; for a continuous exposure E[Y | A, W], at the row's own A
    g: Array  # the propensity score, P(A ≠ 0 | W)
    mu: Array  # E[A | W]
    covariates: Any  # a pandas DataFrame
    outcome_range: tuple[float, float]  # the least and greatest Y in the table
    outcome_at: Callable[[float], Array]  # E[Y | A = a, W] at a given a

    def take(self, rows: Array) -> Fit:
        """The same for the rows at these positions."""
        arrays = {each.name: getattr(self, each.name)[rows] for each in fields(self) if each.type == "Array"}
        arrays["weight"] = arrays["weight"] / arrays["weight"].sum()
        return replace(
            self,
            **arrays,
            covariates=self.covariates.iloc[rows],
            outcome_at=lambda a: self.outcome_at(a)[rows],
        )


@dataclass(frozen=True)
class Targeted:
    """An estimate, and its influence curve on each row. The curve's weighted mean should be 0."""

    estimate: float
    influence: Array
    converged: bool = True
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Estimand:
    """A parameter to estimate. With `log_scale`, `target` returns the estimate of its logarithm.

    def plain_mean(fit):
        mean = fit.weight @ fit.outcome
        return Targeted(mean, fit.outcome - mean)

    estimate(table, exposure="a", outcome="y", estimand=Estimand("plain_mean", plain_mean))
    """

    name: str
    target: Callable[[Fit], Targeted]
    exposure: Literal["binary", "continuous", "any"] = "binary"  # that it suits
    log_scale: bool = False
