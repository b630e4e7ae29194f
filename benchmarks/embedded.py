"""The embedded engine from the shell, start-up included: beside a scan by DuckDB, and beside local Spark."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd

from benchmarks import data
from benchmarks.measure import (
    Options,
    Row,
    beside_the_first,
    found_by,
    in_turn,
    measure,
    median_seconds,
    ratio,
    take_turns,
)

_WIDTH = 500


def against_duckdb(options: Options) -> list[Row]:
    return _beside_a_scan(options, options.rows, data.with_metrics, data.QUESTION["covariates"])


def wide_tables(options: Options) -> list[Row]:
    """On a tenth of the rows: 50 covariates that all confound, and then 50 of which 45 are noise."""
    tables = {data.wide_table: data.WIDE, data.with_noise: data.QUESTION["covariates"] + data.MORE}
    return [row for each in tables.items() for row in _beside_a_scan(options, options.rows // 10, *each)]


def ten_outcomes(options: Options) -> list[Row]:
    job = _job(_folder(options, options.rows, data.with_metrics), data.QUESTION["covariates"])
    rivals = {"one outcome": job, "ten": [*job, "--outcome", ",".join(["y", *data.METRICS])]}
    timed = {
        name: partial(measure, partial(_run, "embedded", each, options)) for name, each in rivals.items()
    }
    return beside_the_first(take_turns(timed, options.rounds, options.log))


def _beside_a_scan(options: Options, rows: int, make: data.Maker, covariates: Sequence[str]) -> list[Row]:
    folder, example = _folder(options, rows, make), make(200_000, 0)
    reads = (f"{'count' if example[name].dtype == 'category' else 'sum'}({name})" for name in covariates)
    query = f"SELECT max(id), sum(a), sum(y), {', '.join(reads)} FROM read_parquet(?)"

    def scan() -> None:
        duckdb.execute(query, [str(folder / "*.parquet")]).fetchall()

    scan()  # fills the disk's cache
    example.head(1_000).to_parquet(small := options.folder / "small.parquet")
    _run("embedded", _job(small, covariates), options)  # compiles the bytecode, as an earlier run would have
    job = partial(_run, "embedded", _job(folder, covariates), options)
    timed = {f"DuckDB, {make.__name__}": partial(measure, scan), "the default": partial(measure, job)}
    if options.release:
        timed["the release's default"] = partial(measure, partial(job, checkout=options.release))
    found = take_turns(timed, options.rounds, options.log)
    return beside_the_first(found, data.truth_of(example).least_std_error(rows))


def against_spark(options: Options) -> list[dict[str, object]]:
    rows = []
    for at, (name, arguments) in enumerate(_jobs(options)):
        rivals = {engine: partial(_run, engine, arguments, options) for engine in ("embedded", "spark")}
        if not at:  # compiles the bytecode and fills the disk's cache, as any earlier run would have
            in_turn(rivals, 1)
        embedded, spark = in_turn(rivals, options.rounds).values()
        rows.append(
            {
                "job": name,
                "embedded, seconds": f"{median_seconds(embedded):.1f}",
                "Spark, seconds": f"{median_seconds(spark):.1f}",
                "Spark ÷ embedded": ratio([run.seconds for run in spark], embedded),
                "embedded, peak MB": f"{max(run.total_mb - run.python_mb for run in embedded):,.0f}",
                "Spark, peak MB": f"{max(run.total_mb - run.python_mb for run in spark):,.0f}",
            }
        )
    return rows


def _jobs(options: Options) -> Iterator[tuple[str, list[str]]]:
    """The default job on each table. With `id`, both engines fit the same rows."""

    def job(table: Path, *more: str) -> list[str]:
        return _job(table, [*data.QUESTION["covariates"], *more])

    small, wide = options.folder / "small.csv", options.folder / "wide.csv"
    data.table(400).round(4).to_csv(small, index=False)
    yield "CSV, 400 rows", job(small)

    table = data.table(min(20_000, options.rows))
    noise = np.random.default_rng(0).standard_normal((len(table), _WIDTH - len(table.columns)))
    table.join(more := pd.DataFrame(noise).add_prefix("x")).round(4).to_csv(wide, index=False)
    yield f"CSV, {len(table):,} rows, {_WIDTH} columns, 5 covariates", job(wide)
    yield "the same with every column as a covariate", job(wide, *more.columns)

    for size in dict.fromkeys(max(each, data.ROWS_PER_FILE) for each in (options.rows // 10, options.rows)):
        yield f"Parquet, {size:,} rows", job(_folder(options, size, data.with_metrics))


def _folder(options: Options, rows: int, make: data.Maker) -> Path:
    """A folder with just the files of this many rows."""
    paths, folder = options.table(rows, make), options.data / f"{make.__name__}-of-{rows}"
    folder.mkdir(exist_ok=True)
    for path in map(Path, paths):
        if not (folder / path.name).exists():
            (folder / path.name).hardlink_to(path)
    return folder


def _job(table: Path, covariates: Sequence[str]) -> list[str]:
    return ["--input", str(table), "--covariates", ",".join(covariates), "--exposure", "a", "--id", "id"]


def _variables(options: Options) -> dict[str, str]:
    """`pip install` leaves bytecode, so the runs may keep theirs."""
    return os.environ | {
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": str(options.folder / "bytecode"),
    }


def _run(engine: str, arguments: list[str], options: Options, checkout: Path | None = None) -> dict[str, Any]:
    outcome = [] if "--outcome" in arguments else ["--outcome", "y"]
    command = [
        sys.executable,
        "-m",
        "survtmle_spark",
        "run",
        "--json",
        "--engine",
        engine,
        *outcome,
        *arguments,
    ]
    done = subprocess.run(command, env=_variables(options), cwd=checkout, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return found_by(next(row for row in json.loads(done.stdout) if row["outcome"] == "y"))
