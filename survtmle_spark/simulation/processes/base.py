"""A data-generating process, and the true nuisance functions that an estimator has to learn."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survtmle_spark.numeric.arrays import Array


@dataclass(frozen=True)
class TrueModels:
    q0: Array  # E[Y | A = 0, W]
    q1: Array  # E[Y | A = 1, W]; for a continuous exposure E[Y | A, W], at the row's own A
    g: Array  # P(A ≠ 0 | W)
    mu: Array  # E[A | W]


class Process(ABC):
    @property
    @abstractmethod
    def question(self) -> dict[str, Any]:
        """The settings that name its columns."""

    @abstractmethod
    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame: ...

    @abstractmethod
    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        """The true value for a row of the results, on the scale of its standard error."""

    def true_models(self, rows: pd.DataFrame) -> TrueModels | None:
        """The true nuisance functions on these rows, or None if the process does not give them."""
        return None


def question_of(*covariates: str, **settings: Any) -> dict[str, Any]:
    """Every process calls its exposure A and its outcome Y."""
    return {"exposure": "A", "outcome": "Y", "covariates": list(covariates), **settings}
