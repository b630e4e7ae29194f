"""Every data-generating process of the study, by name."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from survtmle_spark.simulation.amount_laws import AMOUNT_LAWS
from survtmle_spark.simulation.binary_laws import BINARY_LAWS
from survtmle_spark.simulation.design_laws import DESIGN_LAWS
from survtmle_spark.simulation.level_laws import LevelLaw
from survtmle_spark.simulation.paper_laws import PAPER_LAWS
from survtmle_spark.simulation.shape_laws import SHAPE_LAWS
from survtmle_spark.simulation.true_models import TrueModels


class Law(Protocol):
    @property
    def question(self) -> Mapping[str, Any]:
        """The settings that name its columns."""

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame: ...

    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        """The true value for a row of the results, on the scale of its standard error."""

    def true_models(self, rows: pd.DataFrame) -> TrueModels | None:
        """The true nuisance functions on these rows, or None if the process does not give them."""


LAWS: dict[str, Law] = {
    **PAPER_LAWS,
    **BINARY_LAWS,
    **SHAPE_LAWS,
    **DESIGN_LAWS,
    **AMOUNT_LAWS,
    "levels": LevelLaw(),
}
