"""How many threads the learners and the embedded engine may use."""

import os

_ROWS_PER_THREAD = 25_000  # below this, threads spend their time waiting for one another


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(rows: int) -> int:
    """Respects OMP_NUM_THREADS, which Spark sets on executors and the simulation in its workers."""
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    most = int(allowed) if allowed.isdigit() else available_cores()
    return max(1, min(most, rows // _ROWS_PER_THREAD))
