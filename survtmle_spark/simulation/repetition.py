"""One repetition of a cell: a fresh table, the product's own job on it, and its errors against the truth."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np

from survtmle_spark.local.source import PandasSource
from survtmle_spark.pipeline import doubts
from survtmle_spark.pipeline.run import run_estimate
from survtmle_spark.settings import read_settings
from survtmle_spark.simulation.binary_laws import BINARY_LAWS, BINARY_QUESTION
from survtmle_spark.simulation.cells import Cell
from survtmle_spark.simulation.lazy_table import LazyTable
from survtmle_spark.simulation.paper_laws import NPVI, PAPER_LAWS, PAPER_QUESTION
from survtmle_spark.table.source import Source


def repeat(cell: Cell, repetition: int) -> list[dict[str, Any]]:
    """One record for each estimand and subgroup. The cell and the repetition's number fix all randomness."""
    rng = np.random.default_rng([zlib.crc32(cell.key.encode()), repetition])
    binary = cell.law in BINARY_LAWS
    question = BINARY_QUESTION if binary else PAPER_QUESTION
    settings = read_settings({**question, **cell.settings, "seed": int(rng.integers(2**31))})
    source: Source
    if binary or settings.whole_table:
        law = BINARY_LAWS[cell.law] if binary else PAPER_LAWS[cell.law]
        source = PandasSource(law.table(rng, cell.rows), settings)
    else:
        source = LazyTable(PAPER_LAWS[cell.law], cell.rows, rng)
    run = run_estimate(source, settings)
    (analysis,) = run.analyses
    records = []
    for position, finding in enumerate(analysis.findings):
        name, whole = finding.estimand.name, run.finished[0][position] if run.finished else None
        truth = BINARY_LAWS[cell.law].truth(name, finding.subgroup) if binary else NPVI
        std_error = whole.std_error if whole else float(np.sqrt(finding.variance.total))
        record = {
            "cell": cell.key,
            "repetition": repetition,
            "estimand": name,
            "subgroup": finding.subgroup or "everyone",
            "error": (whole.estimate if whole else finding.targeted.estimate) - truth,
            "std_error": std_error,
            "plain_std_error": whole.plain_std_error if whole else std_error,
            "step": whole.step if whole else 0.0,
            "gamma_n": finding.targeted.details.get("gamma_n", 0.0),
            "n": len(run.sample.weight),
            "warned": any(doubts.about_finding(run, analysis, finding, whole)),
        }
        records.append(record)
    return records
