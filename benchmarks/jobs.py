"""Running work on Spark in a process of its own, on this checkout or on another.

It uses only the public interface, and imports the package only once the checkout is chosen.
"""

from __future__ import annotations

import logging
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from benchmarks import data
from benchmarks.measure import Measured, found_by, measure

Work = Callable[[DataFrame], Any]
Runner = Callable[[Work, list[str]], Measured]


@dataclass(frozen=True)
class Aggregate:
    """The cheapest sum or count that has to read each column of the job."""

    covariates: tuple[str, ...] = tuple(data.QUESTION["covariates"])

    def __call__(self, table: DataFrame) -> None:
        used, reads = table.select("id", "a", "y", *self.covariates), {"string": F.count, "bigint": F.max}
        used.agg(*(reads.get(kind, F.sum)(name) for name, kind in used.dtypes)).collect()


@dataclass(frozen=True)
class Job:
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, table: DataFrame) -> dict[str, Any]:
        from survtmle_spark import estimate

        logging.getLogger("survtmle_spark").setLevel(logging.ERROR)
        return found_by(estimate(table, **{**data.QUESTION, "id": "id", **self.settings}).to_pandas().iloc[0])


@contextmanager
def spark_process(checkout: Path | None = None, heap: str = "4g") -> Iterator[Runner]:
    """Its peak memory is then that of the work which it is given."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (checkout, heap)) as pool:
        yield lambda work, files: pool.submit(_run, work, files).result()


def _start(checkout: Path | None, heap: str) -> None:
    if checkout:
        sys.path.insert(0, str(checkout))
        os.environ.update(PYSPARK_PYTHON=sys.executable, PYTHONPATH=str(checkout))  # for its executors
        os.chdir(checkout)  # they look here first
    import survtmle_spark

    if checkout and not Path(survtmle_spark.__file__).is_relative_to(checkout):
        raise SystemExit(f"{checkout} is not a checkout of survtmle-spark.")
    settings = {
        "spark.driver.memory": heap,
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.shuffle.partitions": str(multiprocessing.cpu_count()),
    }
    SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()


def _run(work: Work, files: list[str]) -> Measured:
    return measure(partial(work, SparkSession.active().read.parquet(*files)))
