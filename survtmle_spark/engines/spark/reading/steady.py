"""Making sure that all passes of a run read the same rows, since Spark reads the newest data each time."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar
from urllib.parse import unquote

from pyspark.sql import DataFrame

from survtmle_spark.engines.spark import placement
from survtmle_spark.engines.spark.reading.delta_input import open_delta
from survtmle_spark.engines.spark.source import SparkSource
from survtmle_spark.errors import DataError, SurvtmleError
from survtmle_spark.io import delta
from survtmle_spark.io.formats.finding import Input
from survtmle_spark.io.locations import CatalogTable, Location, parse
from survtmle_spark.io.spark.errors import suppress_spark
from survtmle_spark.table.plan import Selection

_DELTA_SCAN = re.compile(r"TahoeLogFileIndex|PreparedDeltaFileIndex")
_Answer = TypeVar("_Answer")


def open_frame(frame: DataFrame) -> Input:
    """A user's DataFrame. If it is a whole Delta table, that table's newest version takes its place."""
    plan = _if_allowed(lambda: placement.plan_of(frame, "extended")) or ""
    for table in _tables_behind(frame, plan) if _DELTA_SCAN.search(plan) else ():
        if pinned := _if_allowed(partial(_pin_if_same, frame, table)):
            return replace(pinned, details={"format": "dataframe", **pinned.details})
    return Input(frame, {"format": "dataframe"})


def source_of(opened: Input, selection: Selection) -> SparkSource:
    source = (SparkSource if opened.steady else WatchedSource)(opened.frame, selection)
    source.categories = opened.categories - {name for name, _ in selection.derive}
    return source


class WatchedSource(SparkSource):
    """Refuses a pass after which the table is not what it was before the first."""

    def __init__(self, frame: DataFrame, selection: Selection) -> None:
        super().__init__(frame, selection)
        self._at_first = _state(self._table.frame)  # after `where`, which may rule out new partitions

    def draw(self, *arguments: Any, **options: Any) -> Any:
        return self._unless_changed(lambda: SparkSource.draw(self, *arguments, **options))

    def total(self, *arguments: Any, **options: Any) -> Any:
        return self._unless_changed(lambda: SparkSource.total(self, *arguments, **options))

    def each_row(self, *arguments: Any, **options: Any) -> Any:
        return self._unless_changed(lambda: SparkSource.each_row(self, *arguments, **options))

    def _unless_changed(self, read: Callable[[], _Answer]) -> _Answer:
        try:
            return read()
        finally:  # also after an error, which the change may have caused
            if self._at_first is not None and _state(self._table.frame) != self._at_first:
                raise DataError(
                    "The table changed during the run, so its passes did not read the same rows. Give a "
                    "Delta table by its path or as table:NAME, with `where` and `derive`, or read it with "
                    "versionAsOf. Run on any other table while nothing writes to it, or on a copy."
                )


def _state(frame: DataFrame) -> tuple[frozenset[str], int | None] | None:
    """The files that a pass would read now; None if Spark names none, as for a database."""
    fresh = frame.select("*")  # a DataFrame keeps the first plan that is made of it
    files = frozenset(_if_allowed(fresh.inputFiles) or ())
    if not files:
        return None
    # With deletion vectors, Delta deletes rows and keeps the files. A count of a plain scan is cheap.
    plan = placement.plan_of(fresh)
    countable = _DELTA_SCAN.search(plan) and not placement.RESHAPING.search(plan)
    return files, fresh.count() if countable else None


def _tables_behind(frame: DataFrame, plan: str) -> list[Location]:
    """The tables that the frame may read. Names come first: Unity Catalog opens managed tables only so."""
    names = re.findall(r"^(?:[\s+-]*)SubqueryAlias (\S+\.\S+)$", plan, re.MULTILINE)[:1]
    files = (_if_allowed(frame.inputFiles) or [])[:1]
    folders = [re.sub(r"(/[^/]*=[^/]*)*(/\w\w)?/[^/]*$", "", unquote(file), count=1) for file in files]
    folders += [unquote(file).rpartition("/")[0] for file in files]
    return [CatalogTable(tuple(name.split("."))) for name in names] + [*map(parse, dict.fromkeys(folders))]


def _pin_if_same(frame: DataFrame, table: Location) -> Input | None:
    spark = frame.sparkSession
    whole = delta.load(spark.read, table)
    same = whole.columns == frame.columns and whole.sameSemantics(frame)
    return open_delta(spark, table) if same else None


def _if_allowed(ask: Callable[[], _Answer]) -> _Answer | None:
    """None if the platform refuses the call, since the run can do without its answer."""
    with suppress(SurvtmleError), suppress_spark():
        return ask()
    return None
