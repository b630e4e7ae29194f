"""A table as an ordered series of pieces, which threads read in parallel."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Protocol, TypeVar

import pyarrow as pa

from survtmle_spark.numeric.threads import threads_for

T = TypeVar("T")
Piece = Callable[[], pa.Table]

BATCH_ROWS = 2**17  # few enough to stay in the processor's cache, and enough to hide Python's overhead
_MOST_THREADS = 8  # each holds a piece in memory


class Scan(Protocol):
    @property
    def schema(self) -> pa.Schema:
        """A column of categories has a dictionary type."""

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        """These columns, with the same rows in the same order each time. Any may be dictionary-encoded."""


@dataclass(frozen=True)
class TableScan:
    table: pa.Table

    @property
    def schema(self) -> pa.Schema:
        return self.table.schema

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        wanted = set(names)
        return slices(self.table.select([at for at, name in enumerate(self.schema.names) if name in wanted]))


@dataclass(frozen=True)
class MappedScan:
    """A scan with a change made to each piece. `schema` may list unused columns that `scan` lacks."""

    schema: pa.Schema
    scan: Scan
    change: Callable[[pa.Table, Sequence[str]], pa.Table]  # from a piece, gives the named columns
    reads: Callable[[Sequence[str]], Sequence[str]] = list  # the columns that it needs to give those

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        def changed(piece: Piece) -> pa.Table:
            return self.change(piece(), names)

        return (partial(changed, piece) for piece in self.scan.pieces(self.reads(names)))


def slices(table: pa.Table) -> Iterator[Piece]:
    return (partial(table.slice, start, BATCH_ROWS) for start in range(0, max(len(table), 1), BATCH_ROWS))


def in_threads(tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
    """The tasks' results in order. Only a few are started ahead, which bounds the memory."""
    tasks, threads = iter(tasks), min(threads_for(2**62), _MOST_THREADS)
    first = deque(islice(tasks, min(2, threads)))
    is_alone = len(first) < 2
    tasks = chain((first.popleft() for _ in range(len(first))), tasks)
    if is_alone:
        yield from (task() for task in tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
        started: deque[Future[T]] = deque()
        for task in tasks:
            started.append(pool.submit(task))
            if len(started) > threads:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


def each_batch(
    scan: Scan, names: Iterable[str], work: Callable[[pa.Table, int], T], divisor: int = 1
) -> Iterator[T]:
    """`work` on each batch and the position of its first row. An empty table is one empty batch.

    Work that holds many arrays at once asks for batches that are `divisor` times smaller.
    """
    size = BATCH_ROWS // divisor

    def run(piece: Piece, start: Future[int], end: Future[int]) -> list[T]:
        rows = 0
        try:
            table = piece()
            rows = len(table)
        finally:  # the next piece waits to learn the position of its first row
            end.set_result(start.result() + rows)
        return [work(table.slice(at, size), start.result() + at) for at in range(0, max(rows, 1), size)]

    def tasks() -> Iterator[Callable[[], list[T]]]:
        start: Future[int] = Future()
        start.set_result(0)
        for piece in scan.pieces(list(dict.fromkeys(names)) or scan.schema.names[:1]):
            end: Future[int] = Future()
            yield partial(run, piece, start, end)
            start = end

    return chain.from_iterable(in_threads(tasks()))
