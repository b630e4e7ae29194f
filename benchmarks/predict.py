"""Scoring a Parquet table with a saved effect model, beside copying its ids and one number.

python -m benchmarks.predict [--rows 100000000] [--rounds 3]
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from survtmle_spark import estimate

ROWS_PER_FILE = 2_500_000
COVARIATES = ["x0", "x1", "x2", "x3", "x4"]


def table(rows: int, part: int) -> pd.DataFrame:
    """The effect depends on four of the covariates."""
    rng = np.random.default_rng(part)
    x, a = rng.normal(size=(len(COVARIATES), rows)), rng.integers(2, size=rows)
    effect = 0.5 * x[0] + 0.5 * np.sin(2 * x[1]) + 0.7 * (x[2] > 0.5) + 0.4 * x[0] * x[3]
    columns = {"key": part * rows + np.arange(rows), "a": a, "y": a * effect + rng.normal(size=rows)}
    return pd.DataFrame(columns | dict(zip(COVARIATES, x, strict=True)))


def copy_with_arrow(source: Path, target: Path) -> None:
    scanner = ds.dataset(source).scanner(columns=["key", "x0"])
    with pq.ParquetWriter(target, scanner.projected_schema) as writer:
        for batch in scanner.to_batches():
            writer.write_batch(batch)


def copy_with_duckdb(source: Path, target: Path) -> None:
    duckdb.read_parquet(str(source / "*.parquet")).select("key, x0").write_parquet(str(target))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    question = {"exposure": "a", "outcome": "y", "covariates": COVARIATES, "learner": "glm"}
    model = estimate(table(100_000, 0), **question, n=100_000, cost=0.3).effect_model
    rivals = {
        "predict": lambda source, target: model.predict(source, id="key", output=target),
        "copy with pyarrow": copy_with_arrow,
        "copy with DuckDB": copy_with_duckdb,
    }
    times: dict[str, list[tuple[float, float]]] = {name: [] for name in rivals}
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder) / "table", Path(folder) / "out.parquet"
        source.mkdir()
        for part in range(max(options.rows // ROWS_PER_FILE, 1)):
            table(ROWS_PER_FILE, part).to_parquet(source / f"{part}.parquet")
        for name, write in list(rivals.items()) * options.rounds:
            start, busy = time.perf_counter(), time.process_time()
            write(source, target)
            times[name].append((time.perf_counter() - start, time.process_time() - busy))
            target.unlink()
    print(f"{model}\n\n| work | seconds | processor seconds |\n" + "| --- " * 3 + "|")
    for name, each in times.items():
        seconds, busy = map(statistics.median, zip(*each, strict=True))
        print(f"| {name} | {seconds:.2f} | {busy:.2f} |")


if __name__ == "__main__":
    main()
