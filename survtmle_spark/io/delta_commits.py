"""Committing to a Delta table while other jobs may be writing it too, or may kill this one."""

import random
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from survtmle_spark.errors import DataError
from survtmle_spark.io import swapping
from survtmle_spark.io.files import is_full, locked
from survtmle_spark.io.locations import Local, Location
from survtmle_spark.io.scratch import removed_afterwards
from survtmle_spark.io.spark.errors import spark_says
from survtmle_spark.redact import redact

_ATTEMPTS = 40
_CONFLICT = (
    r"Concurrent\w+Exception|DELTA_CONCURRENT|(?:Protocol|Metadata)ChangedException"
    r"|DELTA_(?:PROTOCOL|METADATA)_CHANGED|TABLE_OR_VIEW_ALREADY_EXISTS|DELTA_CREATE_TABLE_WITH_NON_EMPTY"
)
_Table = TypeVar("_Table", bound=Location)


def commit(write: Callable[[_Table], object], location: _Table) -> None:
    """Call `write`, which creates the table at a location if need be and commits to it, until it succeeds."""
    if not isinstance(location, Local):
        _retry(write, location)
    elif not _create_aside(write, location):
        location.path.mkdir(parents=True, exist_ok=True)
        with locked(location.path):  # on a local disk, one commit through Spark can overwrite another
            _retry(write, location)


def _create_aside(write: Callable[[Any], object], location: Local) -> bool:
    """Build a new table next to its folder and rename it, so that it appears with its rows or not at all."""
    folder = location.path
    if folder.exists() and (any(folder.iterdir()) or not swapping.can_be_swapped(location)):
        return False
    with removed_afterwards(swapping.beside(location, "new").path) as aside:
        aside.mkdir(parents=True)
        write(Local(aside))
        with suppress(OSError):  # another writer was first
            if folder.exists():
                shutil.copymode(folder, aside)
            aside.rename(folder)
            return True
    return False


def _retry(write: Callable[[_Table], object], location: _Table) -> None:
    """Try a commit again while it conflicts with other writers' commits, of which one always succeeds."""
    jitter = random.SystemRandom()  # jobs that share a seed must not wait in step
    for attempt in range(_ATTEMPTS):
        try:
            write(location)
            return
        except Exception as error:
            is_conflict = type(error).__name__ == "CommitFailedError" or spark_says(error, _CONFLICT)
            if is_full(error) or not is_conflict:
                raise
            said = redact(str(error).strip().partition("\n")[0])
        time.sleep(jitter.uniform(0, min(3.0, 0.1 * 2**attempt)))
    raise DataError(f"{location} refused {_ATTEMPTS} commits in a row ({said}). It is unchanged; run again.")
