"""Opening a job's input as a Spark DataFrame."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from survtmle_spark.engines.spark.reading import partitioned
from survtmle_spark.engines.spark.reading.csv.reader import open_csv
from survtmle_spark.engines.spark.reading.delta_input import open_delta
from survtmle_spark.engines.spark.reading.json_lines import open_json
from survtmle_spark.engines.spark.reading.parquet_input import open_parquet
from survtmle_spark.errors import DataError
from survtmle_spark.io import catalog
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.io.files import disk_errors
from survtmle_spark.io.formats import finding
from survtmle_spark.io.formats.demo import FLIGHTS, flights
from survtmle_spark.io.formats.finding import Input, InputFiles
from survtmle_spark.io.locations import CatalogTable, Local, literal, parse
from survtmle_spark.io.scratch import temporary_folder
from survtmle_spark.io.spark.errors import suppress_spark, user_errors
from survtmle_spark.io.spark.session import is_connect
from survtmle_spark.io.usage import Usage
from survtmle_spark.redact import redact

_DETECT, _NO_COLUMNS = CsvOptions(), Usage()


@contextmanager
def open_input(
    spark: SparkSession,
    location: str | os.PathLike[str],
    usage: Usage = _NO_COLUMNS,
    format: str | None = None,
    csv: CsvOptions = _DETECT,
) -> Iterator[Input]:
    """A path, a URI, `table:NAME` or `demo:flights`, as a frame that is valid inside the context.

    In CSV, only the columns in `usage` are checked and typed; the others are text.
    """
    text = os.fspath(location)
    with ExitStack() as stack:
        doing = f"reading {redact(text)}"
        with disk_errors(doing), user_errors(doing):
            if text == FLIGHTS:
                format, opened = "csv", _open_flights(spark, stack.enter_context(temporary_folder()))
            elif isinstance(place := parse(text), CatalogTable):
                format, opened = _open_table(spark, place)
            elif finding.is_delta(place, format, spark):
                format, opened = "delta", open_delta(spark, place)
            else:
                source = finding.find(place, format, spark)
                format, opened = source.format, _open_files(spark, source, csv, usage, stack)
                _check_all_are_read(opened.frame, source)
                # Classic Spark lists the files once. A Connect server may list them for each pass.
                opened = replace(opened, steady=not is_connect(spark))
            _ = opened.frame.schema  # under Spark Connect, nothing is checked until now
        yield replace(opened, details={"location": redact(text), "format": format, **opened.details})


def _open_flights(spark: SparkSession, folder: Path) -> Input:
    """The demo's CSV is known to be clean, so it is converted once, and not checked or parsed by each pass.

    As one partition of ORC, the rows are numbered as in the CSV, so a seed draws the same rows anywhere.
    """
    from pyarrow import orc

    table, copy = flights(), Local(folder / "flights.orc")
    table = table.drop(["time_hour"]).append_column("time_hour", table["time_hour"].cast(pa.string()))
    orc.write_table(table, copy.path)
    frame = spark.read.orc(literal(copy.uri)).coalesce(1)
    return Input(frame.withColumn("time_hour", frame["time_hour"].cast("timestamp")), {})


def _open_table(spark: SparkSession, table: CatalogTable) -> tuple[str, Input]:
    entry = catalog.describe(spark, table)
    if entry is None:
        raise DataError(f"The input {table} is not in Spark's catalog. {catalog.suggestion(spark, table)}")
    if entry.format == "delta":
        return "delta", open_delta(spark, table)
    unpinned = f"{table} is a view, which has no versions: its tables must not change during the run."
    return entry.format, Input(spark.table(table.sql), {}, (unpinned,) if entry.format == "view" else ())


def _check_all_are_read(frame: DataFrame, source: InputFiles) -> None:
    """Spark silently skips files in some layouts. `find` refuses the known ones, and this the rest."""
    with suppress_spark():  # some platforms do not tell
        if len(source.files) > 1 and 0 < (read := len(frame.inputFiles())) < len(source.files):
            raise DataError(
                f"Spark would read only {read:,} of the {len(source.files):,} files that the input names. "
                "Name them by a pattern such as folder/**/*.parquet."
            )


def _open_files(
    spark: SparkSession, source: InputFiles, csv: CsvOptions, usage: Usage, stack: ExitStack
) -> Input:
    if source.format == "csv":
        return open_csv(spark, source, csv, usage, stack)
    if source.format == "json":
        return open_json(spark, source, usage)
    if source.format == "parquet":
        return open_parquet(spark, source, usage)
    if source.format == "orc":
        frame = partitioned.reader(spark, source).option("mergeSchema", "true").orc(list(source.paths))
        return Input(partitioned.with_partitions(frame, source), {})
    raise finding.unreadable(source)
