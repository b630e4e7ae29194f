"""Panels: beside moderndid, on a very long table, and as the periods grow.

    python -m benchmarks.panels peer [--units 1000000] [--peer-python PATH]
    python -m benchmarks.panels long [--units 10000000]
    python -m benchmarks.panels periods [--units 50000] [--learner glm]

Each run is a process of its own, which reads the same Parquet files. moderndid runs `att_gt` alone, without
its bootstrap, and is timed up to there. Our time includes the aggregation and the checks.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

_UNITS_IN_A_FILE = 250_000


def write(folder: Path, units: int, periods: int) -> float:
    """Returns the true overall effect."""
    import numpy as np

    from survtmle_spark.simulation.processes.panels import PanelProcess

    process, rng = PanelProcess(linear=True, periods=periods), np.random.default_rng(1)
    for first in range(0, units, _UNITS_IN_A_FILE):
        rows = process.table(rng, min(_UNITS_IN_A_FILE, units - first))
        exposed = rows["A"].to_numpy().reshape(-1, periods).sum(axis=1).repeat(periods)
        # moderndid takes each unit's first exposed period, or 0.
        start = np.where(exposed, periods - exposed + 1, 0)
        rows = rows.assign(unit=rows["unit"] + first, period=rows["period"] + 1, start=start)
        rows.to_parquet(folder / f"{first}.parquet")
    return process.truth("att")


def ours(folder: str, learner: str) -> dict[str, Any]:
    from survtmle_spark import estimate

    columns = {
        "exposure": "A",
        "outcome": "Y",
        "covariates": ["W1", "W2"],
        "unit": "unit",
        "period": "period",
    }
    row = (
        estimate(folder, **columns, learner=learner, whole_table=learner == "glm" or None).to_pandas().iloc[0]
    )
    stages = json.loads(row["details"])["timings"]
    return {"att": row["estimate"], "std_error": row["std_error"], **_used(), "stages": stages}


def peer(folder: str, _learner: str) -> dict[str, Any]:
    import moderndid
    import polars as pl

    columns = {"yname": "Y", "tname": "period", "idname": "unit", "gname": "start", "xformla": "~ W1 + W2"}
    method = {"control_group": "notyettreated", "base_period": "universal", "boot": False, "cband": False}
    cells = moderndid.att_gt(data=pl.read_parquet(f"{folder}/*.parquet"), **columns, **method)
    used, overall = _used(), moderndid.aggte(cells, type="simple")
    return {"att": overall.overall_att, "std_error": overall.overall_se, **used}


def _used() -> dict[str, float]:
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return {"cpu_seconds": round(time.process_time(), 1), "peak_mb": round(usage.ru_maxrss / 1e3)}


def _in_a_process(python: str, work: str, *arguments: str) -> None:
    code = f"from benchmarks import panels; print({work!r}, panels.{work}(*{arguments!r}), flush=True)"
    subprocess.run([python, "-c", code], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["peer", "long", "periods"])
    parser.add_argument("--units", type=int)
    parser.add_argument("--learner", default="auto")
    parser.add_argument("--peer-python", default=sys.executable, help="a Python that has moderndid")
    given = parser.parse_args()
    units = given.units or {"peer": 10**6, "long": 10**7, "periods": 50_000}[given.study]
    for periods in (10, 100) if given.study == "periods" else (10,):
        with tempfile.TemporaryDirectory() as folder:
            truth = write(Path(folder), units, periods)
            print(f"{units:,} units, {periods} periods, true effect {truth:.4f}", flush=True)
            _in_a_process(sys.executable, "ours", folder, given.learner)
            if given.study == "peer":
                _in_a_process(given.peer_python, "peer", folder, given.learner)


if __name__ == "__main__":
    main()
