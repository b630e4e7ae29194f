"""Timing rivals in turn, and watching memory while they run."""

from __future__ import annotations

import statistics
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil


@dataclass(frozen=True)
class Options:
    folder: Path
    rows: int
    rounds: int


@dataclass(frozen=True)
class Measured:
    seconds: float
    python_mb: float  # peak resident memory of this process
    total_mb: float  # with its children: the JVM and Spark's Python workers
    value: Any


def measure(work: Callable[[], Any]) -> Measured:
    process, peaks, done = psutil.Process(), [0.0, 0.0], threading.Event()

    def watch() -> None:
        while True:
            with suppress(psutil.Error):
                own = process.memory_info().rss
                total = own + sum(child.memory_info().rss for child in process.children(recursive=True))
                peaks[:] = max(peaks[0], own), max(peaks[1], total)
            if done.wait(0.25):
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    start = time.perf_counter()
    try:
        value = work()
        seconds = time.perf_counter() - start
    finally:
        done.set()
        watcher.join()
    return Measured(seconds, peaks[0] / 1e6, peaks[1] / 1e6, value)


def in_turn(rivals: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, list[Measured]]:
    """Taking turns spreads any drift in the machine's speed over all of them."""
    found: dict[str, list[Measured]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, work in rivals.items():
            found[name].append(measure(work))
            print(f"{name}: {found[name][-1].seconds:.2f} s", file=sys.stderr, flush=True)
    return found


def median_seconds(runs: list[Measured]) -> float:
    return statistics.median(run.seconds for run in runs)


def ratio(seconds: list[float], baseline: list[Measured]) -> str:
    """The median of the rounds' ratios, and their range."""
    ratios = [each / base.seconds for each, base in zip(seconds, baseline, strict=True)]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def stages(runs: list[Measured]) -> str:
    """The median time of each of our stages."""
    timings = [run.value.details["timings"] for run in runs]
    return ", ".join(f"{name} {statistics.median(each[name] for each in timings):.1f}" for name in timings[0])
