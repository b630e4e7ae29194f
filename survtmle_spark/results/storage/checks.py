"""The checks that every output gets, before the work and before it is written."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import filterfalse

from survtmle_spark.errors import DataError, SettingsError, nearest
from survtmle_spark.io import catalog, delta, patterns
from survtmle_spark.io.files import disk_errors, is_hidden, nearest_existing
from survtmle_spark.io.locations import CatalogTable, Local, Location, parse, steps_below
from survtmle_spark.io.spark import SparkSession
from survtmle_spark.io.spark.errors import user_errors
from survtmle_spark.io.spark.session import active_session
from survtmle_spark.results.storage.outputs import FORMATS, Output, Target, read_steadily
from survtmle_spark.results.storage.recognising import refuse_inside_a_table

_OTHER_SUFFIXES = (".csv", ".tsv", ".json", ".jsonl", ".xlsx", ".html", ".txt", ".orc")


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
            delta.for_package(location, output.spark)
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


def check_outputs(
    outputs: Sequence[tuple[StoredKind, Target | None]],
    *,
    input: Target | None = None,
    format: str | None = None,
    spark: SparkSession | None = None,
) -> None:
    """Refuse outputs that could not be written, or would spoil something. None means no such output."""
    spark = spark or active_session()
    with disk_errors("checking the outputs"), user_errors("checking the outputs"):
        sources = _aliases(parse(input), spark) if input else []
        links = [link for each in sources if isinstance(each, Local) for link in patterns.linked(each)]
        earlier = [("the input", [*sources, *filterfalse(patterns.is_pattern, links)], True)]
        for kind, target in outputs:
            if target is None:
                continue
            ours, is_table = _aliases(parse(target), spark), isinstance(kind, StoredTable)
            for name, theirs, they_are_table in earlier:
                if _spoils(ours, theirs, is_table) or _spoils(theirs, ours, they_are_table):
                    raise _overlap(kind, ours[0], name, theirs[0])
            written = kind.typical_file(ours[0], kind.check(target, format, spark=spark), spark)
            if any(patterns.reaches(source, each, written) for source in (*sources, *links) for each in ours):
                raise _overlap(kind, ours[0], "the input", sources[0])
            earlier.append((f"`{kind.setting}`", ours, is_table))


def _aliases(location: Location, spark: SparkSession | None) -> list[Location]:
    """The location, then its other names: a catalog table has a full name and a folder."""
    if not isinstance(location, CatalogTable) or spark is None:
        return [location]
    entry = catalog.describe(spark, location)
    folders = [parse(entry.uri)] if entry and entry.uri else []
    return [location, catalog.full_name(spark, location), *folders]


def _spoils(inner: list[Location], outer: list[Location], inner_is_table: bool) -> bool:
    """Whether one lies within the other. A single file may, under a hidden name that readers skip."""
    found = (steps_below(folder, each) for folder in outer for each in inner)
    return any(inner_is_table or not any(map(is_hidden, steps)) for steps in found if steps is not None)


def _overlap(kind: StoredKind, ours: Location, name: str, theirs: Location) -> SettingsError:
    relation = "is" if ours == theirs else "overlaps"
    return SettingsError(f"`{kind.setting}` ({ours}) {relation} {name} ({theirs}). Choose another location.")
