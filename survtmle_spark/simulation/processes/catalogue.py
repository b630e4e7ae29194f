"""Every data-generating process of the study, by name."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from survtmle_spark.simulation.processes.binary import BINARY_PROCESSES
from survtmle_spark.simulation.processes.clusters_and_weights import DESIGN_PROCESSES
from survtmle_spark.simulation.processes.continuous import CONTINUOUS_PROCESSES
from survtmle_spark.simulation.processes.designs import ASKED_PROCESSES
from survtmle_spark.simulation.processes.levels import LevelProcess
from survtmle_spark.simulation.processes.panels import PANEL_PROCESSES
from survtmle_spark.simulation.processes.paper import PAPER_PROCESSES
from survtmle_spark.simulation.processes.shapes import SHAPE_PROCESSES
from survtmle_spark.simulation.processes.true_models import TrueModels


class Process(Protocol):
    @property
    def question(self) -> Mapping[str, Any]:
        """The settings that name its columns."""

    def table(self, rng: np.random.Generator, rows: int) -> pd.DataFrame: ...

    def truth(self, estimand: str, subgroup: str | None = None) -> float:
        """The true value for a row of the results, on the scale of its standard error."""

    def true_models(self, rows: pd.DataFrame) -> TrueModels | None:
        """The true nuisance functions on these rows, or None if the process does not give them."""


PROCESSES: dict[str, Process] = {
    **PAPER_PROCESSES,
    **BINARY_PROCESSES,
    **SHAPE_PROCESSES,
    **DESIGN_PROCESSES,
    **CONTINUOUS_PROCESSES,
    **ASKED_PROCESSES,
    **PANEL_PROCESSES,
    "levels": LevelProcess(),
}
