"""The checks that every output gets, before the work starts and again before it is written."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar, cast

from survtmle_spark.errors import DataError, SettingsError, nearest
from survtmle_spark.io import catalog, delta
from survtmle_spark.io.files import File, disk_errors, files_at, nearest_existing
from survtmle_spark.io.locations import CatalogTable, Local, Location, literal, parse, steps_of
from survtmle_spark.io.spark import DataFrame, SparkSession
from survtmle_spark.io.spark.errors import suppress_spark, user_errors
from survtmle_spark.io.spark.session import active_session
from survtmle_spark.results.storage.recognising import is_one_spark_write, refuse_inside_a_table

Target = str | os.PathLike[str]
FORMATS = ("parquet", "delta")
_ENOUGH_FILES = 1000  # to tell what a folder holds, however many it has
_REREADS = 4  # of a table whose files another job is replacing
_Read = TypeVar("_Read")
SPARKS_FILE = "part-00000-0-c000.snappy.parquet"
_OTHER_SUFFIXES = (".csv", ".tsv", ".json", ".jsonl", ".xlsx", ".html", ".txt", ".orc")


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
        return None if delta.route(self.location, self.spark) else cast(Local, self.location)

    def frame(self) -> DataFrame:
        """What the location holds, through Spark."""
        if isinstance(self.location, CatalogTable):
            return self.session.table(self.location.sql)
        if self.holds == "delta":
            return self.session.read.format("delta").load(self.location.uri)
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


@dataclass(frozen=True)
class StoredKind(ABC):
    """A kind of output, such as the results table or the report."""

    noun: str
    setting: str  # the setting that gives its location

    @abstractmethod
    def check(
        self, target: Target, format: str | None = None, *, spark: SparkSession | None = None
    ) -> str | None:
        """Refuse a target that cannot take this output. For a table, return the format it would get."""

    def typical_file(self, location: Location, format: str | None, spark: SparkSession | None) -> str:
        """The path of a file that would be written within the location, or "" if that is itself the file."""
        return ""

    @contextmanager
    def errors(self, verb: str, target: Target) -> Iterator[None]:
        doing = f"{verb} the {self.noun} {parse(target)}"
        with disk_errors(doing), user_errors(doing):
            yield


class StoredTable(StoredKind):
    """A kind of output that is a Parquet or Delta table."""

    @abstractmethod
    def refuse_others(self, output: Output) -> None:
        """Raise if the location holds anything that may not be written over or added to."""

    def check(self, target: Target, format: str | None = None, *, spark: SparkSession | None = None) -> str:
        with self.errors("checking", target):
            return self.writable(target, format, spark)[1]

    def writable(self, target: Target, format: str | None, spark: SparkSession | None) -> tuple[Output, str]:
        def checked(output: Output) -> Output:
            self.refuse_others(output)
            return output

        output = read_steadily(target, spark, checked)
        if output.holds is None:
            refuse_inside_a_table(self.setting, output.location, output.spark)
        return output, self._format(output, format)

    def _format(self, output: Output, format: str | None) -> str:
        location, another = output.location, f"another `{self.setting}`"
        if format is not None and format not in FORMATS:
            raise SettingsError(f"`format` cannot be {format!r}. {nearest(format, FORMATS)}")
        if format and output.holds and format != output.holds:
            raise SettingsError(
                f"`format` is {format}, but {location} is a {output.holds} table. "
                f"Leave `format` out, or choose {another}."
            )
        # Unity Catalog manages only Delta tables.
        in_catalog = isinstance(location, CatalogTable) and delta.has_connector(output.spark)
        chosen = format or output.holds or ("delta" if in_catalog else "parquet")
        if chosen == "delta":
            delta.route(location, output.spark)
        if isinstance(location, Local):
            _check_writable(location, another)
        if output.holds is None:
            _check_new(output, another)
        return chosen


def _check_writable(location: Local, another: str) -> None:
    nearest_folder = nearest_existing(location.path)
    if nearest_folder != location.path and not nearest_folder.is_dir():
        raise DataError(f"{location} cannot be created: {nearest_folder} is a file. Choose {another}.")
    if not os.access(nearest_folder, os.W_OK):
        raise DataError(f"You may not write to {nearest_folder}. Choose {another}.")


def _check_new(output: Output, another: str) -> None:
    location = output.location
    if isinstance(location, CatalogTable):
        schema = CatalogTable(location.parts[:-1]).sql
        if schema and not output.session.catalog.databaseExists(schema):
            raise DataError(f"The schema of {location} does not exist. Create it, or choose {another}.")
    elif location.uri.lower().endswith(_OTHER_SUFFIXES):
        raise SettingsError(
            f"Tables are written as Parquet or Delta, which the name {location} would hide. "
            f"Choose {another}, without that ending."
        )
