"""Progress by stage, and how long each one took."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("survtmle_spark")


class Progress:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.passes = 0  # over the table
        self._nested = 0.0

    @contextmanager
    def stage(self, name: str, message: str, *, reads_table: bool = False) -> Iterator[None]:
        """A stage's time leaves out that of the stages inside it."""
        log.info(message)
        self.passes += reads_table
        start, before = time.perf_counter(), self._nested
        yield
        elapsed = time.perf_counter() - start
        self.seconds[name] = self.seconds.get(name, 0.0) + elapsed - (self._nested - before)
        self._nested = before + elapsed
