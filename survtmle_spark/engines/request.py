"""What a job asks of an engine's readers, and what they give back."""

import uuid
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

from survtmle_spark.errors import DataError
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.io.scratch import temporary_folder
from survtmle_spark.io.spark import DataFrame
from survtmle_spark.io.usage import Usage
from survtmle_spark.table.plan import Selection
from survtmle_spark.warning import RunWarning

_Table = TypeVar("_Table")


class NeedsSparkError(DataError):
    """The embedded engine cannot read a file, or translate an expression faithfully. Spark may be able to."""


@dataclass(frozen=True)
class Request:
    """What an engine needs to know to open a table."""

    data: Any  # a DataFrame or an Arrow table, or a path, URI or `table:NAME`
    selection: Selection
    engine: str
    format: str | None
    csv: CsvOptions
    columns: tuple[str, ...]  # this, `labels` and `quantities` are as in `Usage`
    labels: tuple[str, ...]
    outputs: tuple[str, ...]  # the locations that the job will write to, which may need Spark too
    quantities: tuple[str, ...] = ()
    whole_rows: bool = False  # whether the job will ask for the unused columns too, as a sample does
    cleanup: ExitStack = field(default_factory=ExitStack)  # closed when the run ends

    @cached_property
    def usage(self) -> Usage:
        derive, where = self.selection.derive, self.selection.where or ""
        expressions, derived = (*(each for _, each in derive), where), tuple(name for name, _ in derive)
        return Usage(self.columns, expressions, self.labels, self.quantities, derived)

    def keeps(self, name: str) -> bool:
        return self.whole_rows or self.usage.uses(name)

    def scratch_path(self) -> Path:
        """A free name in a folder that is removed when the run ends."""
        return self._folder / uuid.uuid4().hex

    @cached_property
    def _folder(self) -> Path:
        return self.cleanup.enter_context(temporary_folder())


@dataclass(frozen=True)
class Found(Generic[_Table]):
    """An opened table, with what the results and the summary say about how it was read."""

    table: _Table
    details: Mapping[str, Any] = field(default_factory=dict)  # for the results: JSON, with no credentials
    notes: tuple[str, ...] = ()  # sentences for the summary
    warnings: tuple[RunWarning, ...] = ()


@dataclass(frozen=True)
class FoundFrame(Found[DataFrame]):
    steady: bool = False  # whether every pass is sure to read the same rows
    categories: frozenset[str] = frozenset()  # columns stored as categories, for which Spark has no type
