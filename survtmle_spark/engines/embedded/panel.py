"""A panel as a table with a row for each unit, in bounded memory.

A large panel is first dealt into temporary files by a hash of the unit, so that each file has all the rows of
its units and fits in memory.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import feather

from survtmle_spark.engines.embedded.draw import hash_of
from survtmle_spark.engines.embedded.scan import Piece, Scan, TableScan
from survtmle_spark.io.files import disk_errors
from survtmle_spark.io.scratch import temporary_folder
from survtmle_spark.numeric.ops import NUMPY
from survtmle_spark.table.panel import ROWS, Panel, Pattern
from survtmle_spark.table.plan import Plan

_VALUES_AT_ONCE = 2**24
_MOST_FILES = 200  # They are all open together, and some systems allow a process only 256.


@dataclass(frozen=True)
class _FileScan:
    schema: pa.Schema
    paths: Sequence[Path]

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        return (partial(feather.read_table, path, list(names), memory_map=False) for path in self.paths)


@contextmanager
def pivoted(batches: Iterator[pa.Table], plan: Plan, panel: Panel) -> Iterator[tuple[Scan, Counter[int]]]:
    """`batches` have the columns `plan.id`, then the period's index, the exposure and the outcomes."""
    values = sum(panel.rows) * (len(plan.id) + 2 + len(panel.outcomes))
    if values <= _VALUES_AT_ONCE:
        units, patterns = _pivot(pa.concat_tables(batches), plan, panel)
        yield TableScan(units), patterns
        return
    with temporary_folder() as folder:
        paths = [folder / str(at) for at in range(min(math.ceil(values / _VALUES_AT_ONCE), _MOST_FILES))]
        patterns = Counter()
        with disk_errors(f"reshaping the panel in {folder}"):
            _deal(batches, plan, panel, paths)
            for path in paths:
                units, found = _pivot(feather.read_table(path, memory_map=False), plan, panel)
                feather.write_feather(units, path, "uncompressed")
                patterns.update(found)
        yield _FileScan(units.schema, paths), patterns


def _deal(batches: Iterator[pa.Table], plan: Plan, panel: Panel, paths: Sequence[Path]) -> None:
    with ExitStack() as stack:
        writers: list[pa.RecordBatchFileWriter] = []
        for batch in batches:
            if not writers:
                files = (stack.enter_context(pa.OSFile(str(path), "wb")) for path in paths)
                writers = [stack.enter_context(pa.ipc.new_file(file, batch.schema)) for file in files]
            part = (hash_of(plan, panel.unit, batch) % len(paths)).astype(np.uint8)
            ordered, sizes = batch.take(np.argsort(part, kind="stable")), np.bincount(part)
            for writer, end, size in zip(writers, sizes.cumsum(), sizes, strict=False):
                writer.write_table(ordered.slice(end - size, size))


def _pivot(rows: pa.Table, plan: Plan, panel: Panel) -> tuple[pa.Table, Counter[int]]:
    unit, distinct = pd.factorize(hash_of(plan, panel.unit, rows))
    periods = len(panel.periods)
    period = rows[panel.period].to_numpy().astype(np.intp)
    # Where each unit's row for each period is. Incomplete rows go to a last period, which is then cut off.
    position = np.full((periods + 1, len(distinct)), -1)
    position[period, unit] = np.arange(len(rows))
    position, complete = position[:periods], np.bincount(unit, period >= 0)
    is_exposed = rows[panel.exposure].to_numpy() == 1
    exposed, ever_exposed = is_exposed[position], np.bincount(unit, is_exposed) > 0
    start = np.where(exposed.any(axis=0), exposed.argmax(axis=0), periods)
    last_unexposed = periods - 1 - exposed[::-1].argmin(axis=0)
    pattern = panel.pattern(complete, (position >= 0).sum(axis=0), start, last_unexposed, ever_exposed, NUMPY)
    for at in np.flatnonzero(pattern == Pattern.REPEATED)[:1]:
        raise panel.repeated(rows.slice(position[:, at].max(), 1).to_pylist()[0])
    kept = pattern <= Pattern.SWITCHES_OFF
    position, outcomes = position[:, kept], {name: rows[name].to_numpy() for name in panel.outcomes}
    columns = {name: rows[name].take(position[0]) for name in plan.id}
    columns[panel.exposure] = pa.array(panel.cohorts).take(start[kept])
    columns |= {column: outcomes[name][position[at]] for column, (name, at) in panel.columns.items()}
    return pa.table(columns), Counter({ROWS: len(rows), **dict(enumerate(np.bincount(pattern).tolist()))})
