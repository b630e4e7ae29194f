"""What the readers of all formats share: their argument, their result, and access to the files."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import pyarrow as pa

from survtmle_spark.engines.embedded.scan import Scan
from survtmle_spark.errors import DataError, SurvtmleError
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.io.files import is_full
from survtmle_spark.io.formats.finding import InputFiles
from survtmle_spark.io.scratch import temporary_folder
from survtmle_spark.io.usage import Usage
from survtmle_spark.warning import RunWarning


@dataclass(frozen=True)
class Wanted:
    """What the job needs of a table. `cleanup` is closed when the run ends."""

    usage: Usage
    csv: CsvOptions
    whole_rows: bool
    cleanup: ExitStack

    def keeps(self, name: str) -> bool:
        return self.whole_rows or self.usage.uses(name)

    def scratch_path(self) -> Path:
        """A free name in a folder that is removed when the run ends."""
        return self._folder / uuid.uuid4().hex

    @cached_property
    def _folder(self) -> Path:
        return self.cleanup.enter_context(temporary_folder())


@dataclass(frozen=True)
class Found:
    """An opened table, with what the results and the summary say about how it was read."""

    scan: Scan
    details: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[RunWarning, ...] = ()


class WatchedFile:
    """A file that must stay as it is now, so that every pass reads the same rows."""

    def __init__(self, path: Path, format: str) -> None:
        self.path, self._format = path, format
        self._at_first = self._state()

    @contextmanager
    def reading(self) -> Iterator[Path]:
        try:
            yield self.path
        except (pa.ArrowException, OSError) as error:
            if is_full(error):  # the temporary folder's disk, which is no fault of the input
                raise
            reason = str(error).strip().partition("\n")[0].rstrip(".")
            raise DataError(f"{self.path} cannot be read as {self._format}: {reason}.") from None
        finally:  # also after an error, which the change may have caused
            if self._state() != self._at_first:
                raise DataError(
                    f"{self.path} changed or was removed during the run, so its rows are not of one version. "
                    "Run again while nothing writes to it, or on a copy."
                )

    def _state(self) -> tuple[int, int] | None:
        try:
            found = self.path.stat()
        except FileNotFoundError:
            return None
        return found.st_size, found.st_mtime_ns


def import_extra(module: str, source: InputFiles) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise SurvtmleError(
            f"To read {source.first.name}, run `pip install 'survtmle-spark[formats]'`, or save it as CSV."
        ) from None
