"""Choosing an engine for the user's table, and opening the table on it as a `Source`."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from survtmle_spark.engines.embedded.opening import as_arrow, open_embedded
from survtmle_spark.engines.embedded.reading.in_memory import is_arrow_or_polars
from survtmle_spark.engines.request import NeedsSparkError, Request
from survtmle_spark.errors import SettingsError, SurvtmleError
from survtmle_spark.io.expressions import review
from survtmle_spark.io.files import disk_errors
from survtmle_spark.io.formats import demo, finding
from survtmle_spark.io.locations import CatalogTable, Local, parse
from survtmle_spark.io.spark.session import job_session, spark_is_in_use
from survtmle_spark.redact import redact
from survtmle_spark.table.source import Source
from survtmle_spark.warning import RunWarning


@dataclass(frozen=True)
class OpenTable:
    source: Source
    details: Mapping[str, Any]  # for the results table: JSON, with no credentials
    notes: tuple[str, ...] = ()
    warnings: tuple[RunWarning, ...] = ()
    spark: Any = None


@contextmanager
def opened(request: Request) -> Iterator[OpenTable]:
    with ExitStack() as cleanup:
        yield _open(replace(request, cleanup=cleanup))


def _open(request: Request) -> OpenTable:
    if _takes_spark(request):
        return _on_spark(request)
    try:
        return _embedded(request)
    except NeedsSparkError as need:
        # Spark would not give back a pandas table's own index and types.
        if request.engine == "embedded" or (request.whole_rows and isinstance(request.data, pd.DataFrame)):
            raise
        try:
            return _on_spark(request)
        except SurvtmleError as failure:
            raise type(failure)(f"{need}\nSpark was tried in its place. {failure}") from None


def _takes_spark(request: Request) -> bool:
    data, engine = request.data, request.engine
    if isinstance(data, pd.DataFrame) or is_arrow_or_polars(data):
        return engine == "spark"
    if not isinstance(data, str) and not _is_spark_frame(data):
        raise SettingsError(
            "The table must be a Spark or pandas DataFrame, a polars or Arrow table, a path or `table:NAME`, "
            f"not a {type(data).__name__}."
        )
    if not isinstance(data, str) or not isinstance(place := parse(data), Local):
        if engine == "embedded":
            shown = redact(data) if isinstance(data, str) else "a Spark DataFrame"
            raise SettingsError(f"`engine` is embedded, but only Spark reads {shown}. Leave `engine` out.")
        return True
    if engine != "auto" or not (spark_is_in_use() or _writes_through_spark(request)):
        return engine == "spark"
    if data == demo.FLIGHTS:
        return True
    with disk_errors(f"reading {place}"):
        return finding.is_delta(place, request.format) or (
            finding.find(place, request.format).format not in finding.NOT_ON_SPARK
        )


def _is_spark_frame(data: Any) -> bool:
    return type(data).__module__.startswith("pyspark.sql") and hasattr(type(data), "sparkSession")


def _writes_through_spark(request: Request) -> bool:
    return not all(isinstance(parse(place), Local) for place in request.outputs)


def _session(request: Request) -> Any:
    places = (each for each in (request.data, *request.outputs) if isinstance(each, str))
    catalog = any(isinstance(parse(place), CatalogTable) for place in places)
    return request.cleanup.enter_context(job_session(catalog=catalog))


def _embedded(request: Request) -> OpenTable:
    data, named, is_path = request.data, {}, isinstance(request.data, str)
    if is_path:
        named = {"location": redact(data)} | ({"format": "csv"} if data == demo.FLIGHTS else {})
        data = demo.flights() if data == demo.FLIGHTS else parse(data)
    with disk_errors(f"reading {named.get('location', 'the table')}"):
        found = open_embedded(data, request)
    spark = _session(request) if is_path and _writes_through_spark(request) else None
    details = {**found.details, **named, "engine": "embedded"}
    return OpenTable(found.table, details, found.notes, found.warnings, spark)


def _on_spark(request: Request) -> OpenTable:
    data, warnings = request.data, review(request.selection)
    spark = data.sparkSession if _is_spark_frame(data) else _session(request)
    # Imported late, because they import pyspark.
    from survtmle_spark.engines.spark.reading.delta_input import open_frame
    from survtmle_spark.engines.spark.reading.opening import open_arrow, open_input
    from survtmle_spark.engines.spark.source import open_source

    if isinstance(data, str):
        frame = open_input(spark, request)
    elif _is_spark_frame(data):
        frame = open_frame(data)
    else:
        frame = open_arrow(spark, *as_arrow(data, request), request.usage)
    found = open_source(replace(frame, warnings=frame.warnings + warnings), request.selection)
    return OpenTable(found.table, {**found.details, "engine": "spark"}, found.notes, found.warnings, spark)
