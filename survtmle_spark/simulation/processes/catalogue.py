"""Every data-generating process of the study, by name."""

from survtmle_spark.simulation.processes.base import Process
from survtmle_spark.simulation.processes.binary import BINARY_PROCESSES
from survtmle_spark.simulation.processes.clusters_and_weights import DESIGN_PROCESSES
from survtmle_spark.simulation.processes.continuous import CONTINUOUS_PROCESSES
from survtmle_spark.simulation.processes.designs import ASKED_PROCESSES
from survtmle_spark.simulation.processes.levels import LevelProcess
from survtmle_spark.simulation.processes.panels import PANEL_PROCESSES
from survtmle_spark.simulation.processes.paper import PAPER_PROCESSES
from survtmle_spark.simulation.processes.shapes import SHAPE_PROCESSES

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
