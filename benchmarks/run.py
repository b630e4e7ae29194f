"""Make the data, run each suite in a fresh process, and print its table.

Each table is saved as its suite ends, and each measurement of a job as it is made.
"""

from __future__ import annotations

import argparse
import logging
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path

from benchmarks.measure import Options

SUITES = {
    "against_duckdb": "embedded",
    "ten_outcomes": "embedded",
    "wide_tables": "embedded",
    "glm_job": "scans",
    "default_job": "scans",
    "against_release": "scans",
    "wide_on_spark": "scans",
    "clusters": "scans",
    "levels": "scans",
    "against_size": "scans",
    "against_spark": "embedded",
    "ten_metrics": "designs",
    "three_horizons": "designs",
    "beside_cuped": "designs",
    "hard_tables": "hard_tables",
    "beside_doubleml": "peers",
    "same_rows": "peers",
    "boosters": "peers",
    "design_gain": "driver",
    "paper_core": "driver",
    "growth": "driver",
}


def run_suite(name: str, options: Options) -> str:
    from survtmle_spark.simulation.tables import markdown

    logging.getLogger("survtmle_spark").setLevel(logging.ERROR)
    return markdown(getattr(import_module(f"benchmarks.{SUITES[name]}"), name)(options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)} (default: all)")
    parser.add_argument(
        "--rows", type=float, default=1e8, help="the largest table (default: 1e8, about 11 GB)"
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=Path(".cache/benchmark"), help="for the results")
    parser.add_argument("--data", type=Path, help="for the tables, which are kept (default: the folder)")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release, to compare with")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    folder, release = arguments.folder.resolve(), arguments.release and arguments.release.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.suites or SUITES:
        log, data = folder / f"{name}.jsonl", (arguments.data or folder).resolve()
        log.unlink(missing_ok=True)
        options = Options(folder, data, int(arguments.rows), arguments.rounds, release, log)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            table = pool.submit(run_suite, name, options).result()
        (options.folder / f"{name}.md").write_text(table + "\n", encoding="utf-8")
        print(f"\n## {name}\n\n{table}", flush=True)


if __name__ == "__main__":
    main()
