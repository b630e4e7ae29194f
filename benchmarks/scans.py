"""The job on Spark: beside one read of the table, beside an earlier release, and with each costly setting."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks import data
from benchmarks.jobs import Aggregate, Job, Work, spark_process
from benchmarks.measure import Measured, Options, Row, beside_the_first, take_turns

_AGGREGATE = "one aggregate over the same columns"


def glm_job(options: Options) -> list[Row]:
    results = options.folder / "results"
    shutil.rmtree(results, ignore_errors=True)
    glm = {"learner": "glm", "n": min(100_000, options.rows // 100)}
    rivals: dict[str, Work] = {
        _AGGREGATE: Aggregate(),
        "`glm` job": Job(glm),
        "with `design: reuse`": Job(glm | {"design": "reuse", "output": str(results)}),
        "with no `id`": Job(glm | {"id": None}),
    }
    return beside_the_first(_compare(options, rivals, options.table(options.rows)))


def default_job(options: Options) -> list[Row]:
    rivals: dict[str, Work] = {_AGGREGATE: Aggregate(), "the default": Job()}
    least = data.truth_of(data.table(10**6)).least_std_error(options.rows)
    return beside_the_first(_compare(options, rivals, options.table(options.rows)), least)


def against_release(options: Options) -> list[Row]:
    """Each side has its own process, for the sake of its peak memory. They still take turns."""
    files = options.table(options.rows)
    sides: dict[str, tuple[Path | None, Job]] = (
        {"the release's default": (options.release, Job())}
        if options.release
        else {"`whole_table: false`": (None, Job({"whole_table": False}))}
    )
    with ExitStack() as stack:
        rivals = {}
        for name, (checkout, job) in (sides | {"the default": (None, Job())}).items():
            run = stack.enter_context(spark_process(checkout))
            run(job, files[:1])
            run(Aggregate(), files)
            rivals[name] = partial(run, job, files)
        return beside_the_first(take_turns(rivals, options.rounds, options.log))


def wide_on_spark(options: Options) -> list[Row]:
    """On a tenth of the rows."""
    rows = options.rows // 10
    rivals: dict[str, Work] = {
        _AGGREGATE: Aggregate(tuple(data.WIDE)),
        "50 covariates": Job({"covariates": data.WIDE}),
    }
    least = data.truth_of(data.wide_table(10**6)).least_std_error(rows)
    return beside_the_first(_compare(options, rivals, options.table(rows, data.wide_table)), least)


def clusters(options: Options) -> list[Row]:
    rivals = {"the default": Job(), f"with {data.STORES:,} clusters": Job({"cluster": "store"})}
    return beside_the_first(_compare(options, rivals, options.table(options.rows)))


def levels(options: Options) -> list[Row]:
    """On a tenth of the rows. Both exposures are text."""
    rivals = {
        f"{count} levels{suffix}": Job({"exposure": column, "reference": "basic", **settings})
        for suffix, settings in ((", `whole_table: false`", {"whole_table": False}), ("", {}))
        for count, column in ((2, "offer"), (4, "tier"))
    }
    found = list(_compare(options, rivals, options.table(options.rows // 10)).items())
    return beside_the_first(dict(found[:2])) + beside_the_first(dict(found[2:]))


def against_size(options: Options) -> list[Row]:
    """The default job, whose driver should not grow with the table."""
    sizes = [options.rows * tenths // 10 for tenths in (1, 3, 10)]
    with spark_process() as run:
        run(Job(), options.table(sizes[0])[:1])
        rivals = {f"N = {size:,}": partial(run, Job(), options.table(size)) for size in sizes}
        return beside_the_first(take_turns(rivals, options.rounds, options.log))


def _compare(options: Options, rivals: Mapping[str, Work], files: list[str]) -> dict[str, list[Measured]]:
    with spark_process() as run:
        for work in rivals.values():
            run(work, files[:1])  # warms the JVM, and leaves a design to reuse
        for path in files:
            Path(path).read_bytes()  # or the first rival alone would read from a cold disk
        timed = {name: partial(run, work, files) for name, work in rivals.items()}
        return take_turns(timed, options.rounds, options.log)
