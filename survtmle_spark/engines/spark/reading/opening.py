"""Opening a job's input as a Spark DataFrame."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from survtmle_spark.engines.spark.reading import demo
from survtmle_spark.engines.spark.reading.delta_input import open_delta
from survtmle_spark.errors import DataError, SettingsError, nearest
from survtmle_spark.io import catalog
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.io.files import disk_errors
from survtmle_spark.io.formats import finding
from survtmle_spark.io.formats.demo import FLIGHTS
from survtmle_spark.io.formats.finding import Input, InputFiles
from survtmle_spark.io.locations import CatalogTable, parse
from survtmle_spark.io.spark.errors import spark_says, user_errors
from survtmle_spark.io.spark.session import is_connect
from survtmle_spark.io.usage import Usage
from survtmle_spark.redact import redact

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

__all__ = ["FORMATS", "CsvOptions", "Input", "open_input"]

FORMATS = ("parquet", "delta", "csv", "orc", "json", *finding.NOT_ON_SPARK)
_DETECT = CsvOptions()


@contextmanager
def open_input(
    spark: SparkSession,
    location: str | os.PathLike[str],
    *,
    format: str | None = None,
    csv: CsvOptions = _DETECT,
    columns: Iterable[str] = (),
    expressions: Iterable[str] = (),
    labels: Iterable[str] = (),
    quantities: Iterable[str] = (),
) -> Iterator[Input]:
    """A path, a URI, `table:NAME` or `demo:flights`, as a frame that is valid inside the context.

    In CSV, only the `columns`, the `labels` (categories and ids, which may hold any text) and the columns
    named in the SQL `expressions` are checked and typed; the others are text.
    """
    if format is not None and format not in FORMATS:
        raise SettingsError(f"`input_format` cannot be {format!r}. {nearest(format, FORMATS)}")
    text = os.fspath(location)
    usage = Usage(tuple(columns), tuple(expressions), tuple(labels), tuple(quantities))
    with ExitStack() as stack:
        doing = f"reading {redact(text)}"
        with disk_errors(doing), user_errors(doing):
            if text == FLIGHTS:
                format, opened = "csv", stack.enter_context(demo.open_flights(spark))
            elif isinstance(place := parse(text), CatalogTable):
                format, opened = _open_table(spark, place)
            elif finding.is_delta(place, format, spark):
                format, opened = "delta", open_delta(spark, place)
            else:
                source = finding.find(place, format, spark)
                format, opened = source.format, stack.enter_context(_open_files(spark, source, csv, usage))
                _check_all_are_read(opened.frame, source)
                # Classic Spark lists the files once. A Connect server may list them for each pass.
                opened = replace(opened, steady=not is_connect(spark))
            _ = opened.frame.schema  # under Spark Connect, nothing is checked until now
        yield replace(opened, details={"location": redact(text), "format": format, **opened.details})


def _open_table(spark: SparkSession, table: CatalogTable) -> tuple[str, Input]:
    entry = catalog.describe(spark, table)
    if entry is None:
        raise DataError(f"The input {table} is not in Spark's catalog. {catalog.suggestion(spark, table)}")
    if entry.format == "delta":
        return "delta", open_delta(spark, table)
    unpinned = f"{table} is a view, which has no versions: its tables must not change during the run."
    return entry.format, Input(spark.table(table.sql), {}, (unpinned,) if entry.format == "view" else ())


def _check_all_are_read(frame: DataFrame, source: InputFiles) -> None:
    """Spark leaves files out without a word. `find` refuses the layouts known for it, and this any other."""
    if len(source.files) == 1:
        return
    try:
        read = len(frame.inputFiles())
    except Exception as error:
        if not spark_says(error, ""):
            raise
        return  # the platform does not tell
    if 0 < read < len(source.files):
        raise DataError(
            f"Spark would read only {read:,} of the {len(source.files):,} files that the input names. "
            "Name them by a pattern such as folder/**/*.parquet."
        )


@contextmanager
def _open_files(spark: SparkSession, source: InputFiles, csv: CsvOptions, usage: Usage) -> Iterator[Input]:
    # Imported late, because they import pyspark.
    from survtmle_spark.engines.spark.reading import partitioned
    from survtmle_spark.engines.spark.reading.csv.reader import open_csv
    from survtmle_spark.engines.spark.reading.json_lines import open_json
    from survtmle_spark.engines.spark.reading.parquet_input import open_parquet

    format = source.format
    if format == "csv":
        with open_csv(spark, source, csv, usage) as opened:
            yield opened
    elif format == "json":
        yield open_json(spark, source, usage)
    elif format == "parquet":
        yield open_parquet(spark, source, usage)
    elif format == "orc":
        frame = partitioned.reader(spark, source).option("mergeSchema", "true").orc(list(source.paths))
        yield Input(partitioned.with_partitions(frame, source), {})
    else:
        raise finding.unreadable(source)
