"""The default job on the study's hard processes, beside an earlier release and DoubleML on all rows."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.measure import Options, Row
from survtmle_spark.simulation.processes.shapes import SHAPE_PROCESSES

_HERE = Path(__file__).parent


def hard_tables(options: Options) -> list[Row]:
    """One table of a hundredth of the rows for each process. Every job has a fresh Python process."""
    return [row for name in SHAPE_PROCESSES for row in hard_table(options, name)]


def hard_table(options: Options, name: str, doubleml: bool = True) -> list[Row]:
    table = SHAPE_PROCESSES[name].table(np.random.default_rng(0), options.rows // 100)
    influence = (table.A - table.g) / (table.g * (1 - table.g)) * (table.Y - table.q)
    table.drop(columns=["g", "q"]).to_parquet(path := options.folder / "hard.parquet")
    rivals = [("ours", "survtmle", _HERE.parent)]
    rivals += [("release", "survtmle", options.release)] if options.release else []
    rivals += [("DoubleML", "doubleml", _HERE.parent)] if doubleml else []
    rows: list[Row] = []
    for rival, program, checkout in rivals:
        command = [sys.executable, str(_HERE / "one_fit.py"), program, str(path)]
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)})
        found = json.loads(printed)
        rows.append(
            {
                "process": name,
                "work": rival,
                "CPU seconds": round(found["seconds"], 1),
                "peak MB": round(found["mb"]),
                "off the oracle, in its errors": round(
                    (found["estimate"] - influence.mean()) / influence.sem(), 2
                ),
                "standard error ÷ oracle's": round(found["std_error"] / influence.sem(), 2),
            }
        )
    return rows
