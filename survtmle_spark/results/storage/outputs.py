"""An output's location, and what it holds now."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from survtmle_spark.errors import DataError
from survtmle_spark.io import catalog, delta
from survtmle_spark.io.files import File, files_at
from survtmle_spark.io.locations import CatalogTable, Local, Location, literal, parse, steps_of
from survtmle_spark.io.spark import DataFrame, SparkSession
from survtmle_spark.io.spark.errors import suppress_spark
from survtmle_spark.io.spark.session import active_session
from survtmle_spark.results.storage.recognising import is_one_spark_write

Target = str | os.PathLike[str]
FORMATS = ("parquet", "delta")
_ENOUGH_FILES = 1000  # to tell what a folder holds, however many it has
_REREADS = 4  # of a table whose files another job is replacing
_Read = TypeVar("_Read")
SPARKS_FILE = "part-00000-0-c000.snappy.parquet"


@dataclass(frozen=True)
class Output:
    """A location, the session that reaches it, and what it holds now."""

    location: Location
    spark: SparkSession | None
    holds: str | None  # the format, or None if it is empty. Any plain files count as "parquet"
    files: tuple[File, ...] = ()

    @property
    def session(self) -> SparkSession:
        assert self.spark is not None  # `_look` refuses what needs a session and has none
        return self.spark

    def depth_of(self, file: File) -> int:
        """0 if the location is this file, 1 if the file is directly in it, and so on."""
        assert not isinstance(self.location, CatalogTable)
        return len(steps_of(file.location.uri)) - len(steps_of(self.location.uri))

    def for_deltalake(self) -> Local | None:
        """The location if the `deltalake` package must open it, or None if Spark's connector can."""
        return delta.for_package(self.location, self.spark)

    def columns(self) -> dict[str, Mapping[str, object]]:
        """Each column's metadata, by its name, for a Delta or catalog table. No row is read."""
        if self.holds == "delta" and (local := self.for_deltalake()):
            with delta.local_table(local) as table:
                return {each.name: each.metadata for each in table.schema().fields}
        return {each.name: each.metadata for each in self.frame().schema}

    def frame(self) -> DataFrame:
        """What the location holds, through Spark."""
        if isinstance(self.location, CatalogTable):
            return self.session.table(self.location.sql)
        if self.holds == "delta":
            return delta.load(self.session.read, self.location)
        return self.session.read.parquet(literal(self.location.uri))


def read_steadily(target: Target, spark: SparkSession | None, read: Callable[[Output], _Read]) -> _Read:
    """`read` what the target holds, and again if another job's rerun removed a file after it was listed."""
    for _ in range(_REREADS):
        with suppress(FileNotFoundError), suppress_spark("FILE_NOT_EXIST|FileNotFound|PATH_NOT_FOUND"):
            return read(_look(target, spark))
    return read(_look(target, spark))


def _look(target: Target, spark: SparkSession | None) -> Output:
    location = parse(target)
    spark = spark or active_session()
    if spark is None and not isinstance(location, Local):
        raise DataError(f"{location} is reached through Spark, and no session is running. Start one first.")
    if isinstance(location, CatalogTable):
        assert spark is not None
        entry = catalog.describe(spark, location)
        if entry and entry.format == "parquet":
            catalog.refresh(spark, location)
        return Output(location, spark, entry.format if entry else None)
    if delta.is_table(location, spark):
        return Output(location, spark, "delta")
    files = files_at(location, spark, _ENOUGH_FILES)
    if len(files) == _ENOUGH_FILES and is_one_spark_write([file.name for file in files]):
        files = files_at(location, spark)  # a table that may be deleted is checked in full
    # We ask again, since the files may belong to a Delta table that was created meanwhile.
    if delta.is_table(location, spark):
        return Output(location, spark, "delta")
    return Output(location, spark, "parquet" if files else None, tuple(files))
