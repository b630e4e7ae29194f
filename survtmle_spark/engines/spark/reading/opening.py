"""Opening a job's input as a Spark DataFrame."""

from dataclasses import replace

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from survtmle_spark.engines.request import FoundFrame, Request
from survtmle_spark.engines.spark.reading import fields, partitioned
from survtmle_spark.engines.spark.reading.csv_input import open_csv
from survtmle_spark.engines.spark.reading.delta_input import open_delta
from survtmle_spark.engines.spark.reading.parquet_input import open_parquet
from survtmle_spark.errors import DataError
from survtmle_spark.io import catalog
from survtmle_spark.io.files import InputFiles, disk_errors
from survtmle_spark.io.formats import finding
from survtmle_spark.io.formats.categories import categories_in, ranked_by_alphabet
from survtmle_spark.io.formats.column_types import Decimals, choose_all, notes_of
from survtmle_spark.io.formats.demo import FLIGHTS, flights
from survtmle_spark.io.locations import CatalogTable, Local, literal, parse, quoted
from survtmle_spark.io.spark.errors import analysed, suppress_spark, user_errors
from survtmle_spark.io.spark.session import is_connect
from survtmle_spark.io.spark.transfer import distribute
from survtmle_spark.io.usage import Usage
from survtmle_spark.redact import redact


def open_input(spark: SparkSession, request: Request) -> FoundFrame:
    """A path, a URI, `table:NAME` or `demo:flights`, as a frame that is valid until the run ends.

    In CSV, only the columns that the job uses are checked and typed; the others are text.
    """
    doing = f"reading {redact(request.data)}"
    with disk_errors(doing), user_errors(doing):
        if request.data == FLIGHTS:
            format, opened = "csv", _open_flights(spark, Local(request.scratch_path()))
        elif isinstance(place := parse(request.data), CatalogTable):
            format, opened = _open_table(spark, place)
        elif finding.is_delta(place, request.format, spark):
            format, opened = "delta", open_delta(spark, place)
        else:
            source = finding.find(place, request.format, spark)
            format, opened = source.format, _open_files(spark, source, request)
        analysed(opened.table)
    return replace(opened, details={"location": redact(request.data), "format": format, **opened.details})


def open_arrow(spark: SparkSession, table: pa.Table, schema: pa.Schema, usage: Usage) -> FoundFrame:
    """A table in memory. `schema` marks its categories."""
    with user_errors("handing the table to Spark"):
        frame = distribute(spark, table)
    warnings, categories = ranked_by_alphabet(schema, usage), categories_in(schema)
    return FoundFrame(frame, {"format": "memory"}, warnings=warnings, steady=True, categories=categories)


def _open_flights(spark: SparkSession, copy: Local) -> FoundFrame:
    """The demo's CSV is known to be clean, so it is converted once, and not checked or parsed by each pass.

    As one partition of ORC, the rows are numbered as in the CSV, so a seed draws the same rows anywhere.
    """
    from pyarrow import orc

    table = flights()
    table = table.drop(["time_hour"]).append_column("time_hour", table["time_hour"].cast(pa.string()))
    orc.write_table(table, copy.path)
    frame = spark.read.orc(literal(copy.uri)).coalesce(1)
    return FoundFrame(frame.withColumn("time_hour", frame["time_hour"].cast("timestamp")))


def _open_table(spark: SparkSession, table: CatalogTable) -> tuple[str, FoundFrame]:
    entry = catalog.describe(spark, table)
    if entry is None:
        raise DataError(f"The input {table} is not in Spark's catalog. {catalog.suggestion(spark, table)}")
    if entry.format == "delta":
        return "delta", open_delta(spark, table)
    unpinned = f"{table} is a view, which has no versions: its tables must not change during the run."
    return entry.format, FoundFrame(spark.table(table.sql), {}, (unpinned,) if entry.format == "view" else ())


def _open_files(spark: SparkSession, source: InputFiles, request: Request) -> FoundFrame:
    readers = {"csv": open_csv, "json": _open_json, "parquet": open_parquet, "orc": _open_orc}
    if source.format not in readers:
        raise finding.unreadable(source)
    opened = readers[source.format](spark, source, request)
    # Spark silently skips files in some layouts. `find` refuses the known ones, and this the rest.
    with suppress_spark():  # some platforms do not tell
        if len(source.files) > 1 and 0 < (read := len(opened.table.inputFiles())) < len(source.files):
            raise DataError(
                f"Spark would read only {read:,} of the {len(source.files):,} files that the input names. "
                "Name them by a pattern such as folder/**/*.parquet."
            )
    # Classic Spark lists the files once. A Connect server may list them for each pass.
    return replace(opened, steady=not is_connect(spark))


def _open_orc(spark: SparkSession, source: InputFiles, _request: Request) -> FoundFrame:
    frame = partitioned.reader(spark, source).option("mergeSchema", "true").orc(list(source.paths))
    return FoundFrame(partitioned.with_partitions(frame, source))


def _open_json(spark: SparkSession, source: InputFiles, request: Request) -> FoundFrame:
    """Spark makes a column text for one stray word, and knows no dates, so text is typed as in CSV."""
    frame = partitioned.reader(spark, source).option("mode", "FAILFAST").json(list(source.paths))
    in_folders, frame = source.partitions.column_names, partitioned.with_partitions(frame, source)
    text = {
        name: fields.trimmed(F.col(quoted(name)))
        for name, kind in frame.dtypes
        if kind == "string" and request.usage.types_json_text(name) and name not in in_folders
    }
    if not text:
        return FoundFrame(frame)
    profiles, _ = fields.profile_columns(frame, text, request.usage, F.lit("row"), F.lit(True), small=False)
    types = choose_all(profiles, Decimals(given="."))
    typed = {each.name: fields.cast(each, types[each.name]) for each in profiles}
    columns = [typed[name].alias(name) if name in text else quoted(name) for name in frame.columns]
    return FoundFrame(frame.select(*columns), {}, notes_of(types))
