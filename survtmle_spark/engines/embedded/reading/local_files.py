"""Opening a path on this machine, by its format."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pyarrow as pa

from survtmle_spark.engines.embedded.reading.columnar import ArrowScan, ParquetScan, spark_intervals
from survtmle_spark.engines.embedded.reading.csv_input import open_csv
from survtmle_spark.engines.embedded.reading.json_lines import open_json
from survtmle_spark.engines.embedded.reading.labelled import open_labelled
from survtmle_spark.engines.embedded.reading.sheets import open_sheets
from survtmle_spark.engines.embedded.reading.stacking import Fragment, Stack, fragment_of, stacked, supported
from survtmle_spark.engines.embedded.scan import Scan
from survtmle_spark.engines.request import Found, NeedsSparkError, Request
from survtmle_spark.errors import DataError
from survtmle_spark.io import delta
from survtmle_spark.io.containers import HADOOP_CODECS
from survtmle_spark.io.files import InputFiles
from survtmle_spark.io.formats import categories, finding, logged_tables, partitions
from survtmle_spark.io.locations import Local


def _open_columnar(scan: Callable[[Path], Scan], source: InputFiles, request: Request) -> Found[Scan]:
    schema = scan(source.first.path).schema
    categories.refuse_ranked_partitions(schema, source.partitions, request.usage)
    source = replace(source, partitions=partitions.in_own_zones(source.partitions, schema))
    stack = stacked(_fragments(source, scan))
    durations = set(filter(request.usage.takes_as_duration, spark_intervals(schema)))
    fields = (each.with_type(pa.duration("us")) if each.name in durations else each for each in stack.schema)
    return Found(replace(stack, schema=pa.schema(fields)))


_READERS: dict[str, Callable[[InputFiles, Request], Found[Scan]]] = {
    "parquet": partial(_open_columnar, ParquetScan),
    "feather": partial(_open_columnar, ArrowScan),
    "csv": open_csv,
    "json": open_json,
    "stata": open_labelled,
    "spss": open_labelled,
    "spreadsheet": open_sheets,
}


def open_path(place: Local, request: Request) -> Found[Scan]:
    if finding.is_delta(place, request.format):
        format, found = "delta", _open_delta(place)
    else:
        source = finding.find(place, request.format)
        is_packed = any(each.name.endswith(HADOOP_CODECS) for each in source.files)
        if source.format == "orc" or (source.format in ("csv", "json") and is_packed):
            raise NeedsSparkError(
                f"Only Spark reads ORC, and text that is packed as Hadoop does, such as {place}."
            )
        if source.format not in _READERS:
            raise finding.unreadable(source)
        format, found = source.format, _READERS[source.format](source, request)
    return replace(found, details={"format": format, **found.details})


def _fragments(source: InputFiles, scan: Callable[[Path], Scan]) -> list[Fragment]:
    return [fragment_of(source, at, scan(file.path)) for at, file in enumerate(source.files)]


def _open_delta(place: Local) -> Found[Scan]:
    """Read the files of the newest version. Later commits do not change them, so all passes agree."""
    if find_spec("deltalake") is None:
        raise NeedsSparkError("Without Spark, Delta tables need `pip install 'survtmle-spark[delta]'`.")
    try:
        delta.for_package(place, None)
        with delta.local_table(place) as table:
            source, schema = logged_tables.delta_files(table, place), pa.schema(table.schema().to_arrow())
    except DataError as error:  # Spark's Delta connector may be able to read it
        raise NeedsSparkError(str(error)) from None
    schema = pa.schema((each.name, supported(each.type)) for each in schema)
    return Found(Stack(_fragments(source, ParquetScan), schema), *delta.describe(table.version()))
