"""Running the study's repetitions on all cores, saving each one as it ends."""

import json
import multiprocessing
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from survtmle_spark.errors import DataError
from survtmle_spark.numeric.threads import available_cores
from survtmle_spark.progress import log
from survtmle_spark.simulation.follow_up import repeat_follow_up
from survtmle_spark.simulation.repetition import repeat
from survtmle_spark.simulation.scenarios import Scenario

PROGRESS_FILE = "repetitions.jsonl"
_SECONDS_BETWEEN_REPORTS = 10


def saved_records(folder: Path) -> list[dict[str, Any]]:
    """A line is one repetition. One that a kill cut short is ignored, and so is run again."""
    path, repetitions = folder / PROGRESS_FILE, {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            records = json.loads(line)
        except ValueError:
            continue
        repetitions[records[0]["cell"], records[0]["repetition"]] = records
    return [record for records in repetitions.values() for record in records]


def run_study(scenarios: Sequence[Scenario], folder: Path, workers: int | None = None) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {str(folder)!r}: {error.strerror}.") from None
    done = {(record["cell"], record["repetition"]) for record in saved_records(folder)}
    jobs = [
        (scenario, index)
        for scenario in scenarios
        for index in range(scenario.repetitions)
        if (scenario.key, index) not in done
    ]
    # Every scenario advances at the same pace, so a study that is stopped early is still balanced.
    jobs.sort(key=lambda job: job[1] / job[0].repetitions)
    total = sum(scenario.repetitions for scenario in scenarios)
    log.info("%s of %s repetitions are already done", f"{total - len(jobs):,}", f"{total:,}")
    if not jobs:
        return
    start = reported = time.monotonic()
    context = multiprocessing.get_context("spawn")  # a forked OpenMP runtime can hang
    with (
        context.Pool(min(workers or available_cores(), len(jobs)), _one_thread) as pool,
        (folder / PROGRESS_FILE).open("a") as file,
    ):
        for count, records in enumerate(pool.imap_unordered(_repeat, jobs), 1):
            file.write("\n" + json.dumps(records))
            file.flush()
            if (now := time.monotonic()) - reported > _SECONDS_BETWEEN_REPORTS:
                reported, minutes = now, (now - start) / count * (len(jobs) - count) / 60
                log.info(
                    "%s of %s, about %.0f min left", f"{total - len(jobs) + count:,}", f"{total:,}", minutes
                )


def _one_thread() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)


def _repeat(job: tuple[Scenario, int]) -> list[dict[str, Any]]:
    return (repeat_follow_up if job[0].study == "follow_up" else repeat)(*job)
