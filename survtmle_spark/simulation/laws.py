"""Every law of the study, by name."""

from __future__ import annotations

from survtmle_spark.simulation.binary_laws import BINARY_LAWS, BinaryLaw
from survtmle_spark.simulation.paper_laws import PAPER_LAWS, PaperLaw
from survtmle_spark.simulation.shape_laws import SHAPE_LAWS, ShapeLaw

Law = PaperLaw | BinaryLaw | ShapeLaw
LAWS: dict[str, Law] = {**PAPER_LAWS, **BINARY_LAWS, **SHAPE_LAWS}
