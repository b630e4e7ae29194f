"""Timing rivals in turn, and watching memory while they run."""

from __future__ import annotations

import itertools
import json
import statistics
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from benchmarks import data

Row = dict[str, object]

_PASSES = ("count", "draw", "sum")  # the stages that read the table


@dataclass(frozen=True)
class Options:
    folder: Path  # for the results
    data: Path
    rows: int
    rounds: int
    release: Path | None  # a checkout to compare with
    log: Path  # takes each measurement as it is made

    def table(self, rows: int, make: data.Maker = data.with_metrics) -> list[str]:
        return data.files(self.data, rows, make)


@dataclass(frozen=True)
class Measured:
    seconds: float
    python_mb: float  # peak resident memory of this process
    total_mb: float  # with its children: the JVM and Spark's Python workers
    value: Any
    cpu_seconds: float = 0.0  # with its children's. Other work on the machine disturbs it less than `seconds`


def measure(work: Callable[[], Any]) -> Measured:
    process, peaks, done = psutil.Process(), [0.0, 0.0], threading.Event()

    def watch() -> None:
        children = 0
        for tick in itertools.count():
            with suppress(psutil.Error):
                if tick % 10 == 0:  # listing them is slow
                    children = sum(child.memory_info().rss for child in process.children(recursive=True))
                own = process.memory_info().rss
                peaks[:] = max(peaks[0], own), max(peaks[1], own + children)
            if done.wait(0.05):
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    cpu, start = _cpu_seconds(process), time.perf_counter()
    try:
        value = work()
        seconds = time.perf_counter() - start
    finally:
        done.set()
        watcher.join()
    return Measured(seconds, peaks[0] / 1e6, peaks[1] / 1e6, value, _cpu_seconds(process) - cpu)


def _cpu_seconds(process: psutil.Process) -> float:
    """Each process's times include those of its children that have ended."""
    total = 0.0
    for each in (process, *process.children(recursive=True)):
        with suppress(psutil.Error):
            total += sum(each.cpu_times()[:4])
    return total


def in_turn(rivals: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, list[Measured]]:
    """For work in this process."""
    return take_turns({name: partial(measure, work) for name, work in rivals.items()}, rounds)


def take_turns(
    rivals: Mapping[str, Callable[[], Measured]], rounds: int, log: Path | None = None
) -> dict[str, list[Measured]]:
    """Taking turns spreads any drift in the machine's speed over all of them."""
    found: dict[str, list[Measured]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, work in rivals.items():
            found[name].append(run := work())
            print(f"{name}: {run.seconds:.2f} s", file=sys.stderr, flush=True)
            if log:
                with log.open("a", encoding="utf-8") as lines:
                    print(json.dumps({"work": name, **asdict(run)}), file=lines)
    return found


def median_seconds(runs: list[Measured]) -> float:
    return statistics.median(run.seconds for run in runs)


def ratio(seconds: list[float], baseline: list[Measured]) -> str:
    """The median of the rounds' ratios, and their range."""
    ratios = [each / base.seconds for each, base in zip(seconds, baseline, strict=True)]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def found_by(row: Mapping[str, Any]) -> dict[str, Any]:
    """What the benchmarks report of a row of results."""
    details = json.loads(row["details"]) if isinstance(row["details"], str) else row["details"]
    return {
        "estimate": float(row["estimate"]),
        "std_error": float(row["std_error"]),
        "plain_std_error": details.get("model_error", {}).get("plain_std_error", float(row["std_error"])),
        "scored": details.get("scoring", {}).get("rows", 0),
        "passes": details["passes"],
        "timings": details["timings"],
        "warnings": details["warning_codes"],
    }


def beside_the_first(found: Mapping[str, list[Measured]], least_std_error: float | None = None) -> list[Row]:
    """A row for each rival. `least_std_error` is that of the whole table with the true models."""
    first = next(iter(found.values()))
    first_cpu = [replace(run, seconds=run.cpu_seconds) for run in first]
    rows: list[Row] = []
    for name, runs in found.items():
        row: Row = {
            "work": name,
            "seconds": f"{median_seconds(runs):.1f}",
            "÷ the first": ratio([run.seconds for run in runs], first),
            "in CPU seconds": ratio([run.cpu_seconds for run in runs], first_cpu),
            "Python, peak MB": round(max(run.python_mb for run in runs)),
            "with its children": round(max(run.total_mb for run in runs)),
        }
        rows.append(row | (_answer(runs, first, least_std_error) if runs[0].value else {}))
    return [{name: row.get(name, "") for name in max(rows, key=len)} for row in rows]


def _answer(runs: list[Measured], first: list[Measured], least_std_error: float | None) -> Row:
    job, timings = runs[0].value, [run.value["timings"] for run in runs]
    stages = {name: statistics.median(each.get(name, 0.0) for each in timings) for name in job["timings"]}
    return {
        "passes ÷ the first": ratio(
            [sum(each.get(name, 0.0) for name in _PASSES) for each in timings], first
        ),
        "estimate (true: 1)": f"{job['estimate']:.4f}",
        "standard error": f"{job['std_error']:.5f}",
        "before the bias margin": f"{job['plain_std_error']:.5f}",
        **({"÷ the table's": f"{job['std_error'] / least_std_error:.2f}"} if least_std_error else {}),
        "warnings": ", ".join(job["warnings"]) or "none",
        "rows scored": job["scored"],
        "passes": job["passes"],
        "seconds by stage": ", ".join(f"{name} {seconds:.1f}" for name, seconds in stages.items()),
    }
