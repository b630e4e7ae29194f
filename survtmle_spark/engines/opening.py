"""Choosing an engine for the user's table, and opening the table on it as a `Source`."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from survtmle_spark.engines.embedded.opening import as_arrow, open_embedded
from survtmle_spark.engines.embedded.reading.found import Wanted
from survtmle_spark.engines.embedded.reading.in_memory import is_arrow_or_polars
from survtmle_spark.engines.sql import NeedsSparkError
from survtmle_spark.errors import SettingsError, SurvtmleError
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.io.expressions import review
from survtmle_spark.io.files import disk_errors
from survtmle_spark.io.formats import demo, finding
from survtmle_spark.io.formats.categories import categories_in, ranked_by_alphabet
from survtmle_spark.io.formats.finding import Input
from survtmle_spark.io.locations import CatalogTable, Local, parse
from survtmle_spark.io.spark.errors import user_errors
from survtmle_spark.io.spark.in_use import spark_is_in_use
from survtmle_spark.io.spark.session import job_session
from survtmle_spark.io.usage import Usage
from survtmle_spark.redact import redact
from survtmle_spark.table.plan import Selection
from survtmle_spark.table.source import Source
from survtmle_spark.warning import RunWarning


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
        expressions = (*(each for _, each in request.selection.derive), request.selection.where or "")
        derived = tuple(name for name, _ in request.selection.derive)
        usage = Usage(request.columns, expressions, request.labels, request.quantities, derived)
        yield _open(request, Wanted(usage, request.csv, request.whole_rows, cleanup))


def _open(request: Request, wanted: Wanted) -> OpenTable:
    if _takes_spark(request):
        return _on_spark(request, wanted)
    try:
        return _embedded(request, wanted)
    except NeedsSparkError as need:
        # Spark would not give back a pandas table's own index and types.
        if request.engine == "embedded" or (request.whole_rows and isinstance(request.data, pd.DataFrame)):
            raise
        try:
            return _on_spark(request, wanted)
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


def _session(request: Request, wanted: Wanted) -> Any:
    places = (each for each in (request.data, *request.outputs) if isinstance(each, str))
    catalog = any(isinstance(parse(place), CatalogTable) for place in places)
    return wanted.cleanup.enter_context(job_session(catalog=catalog))


def _embedded(request: Request, wanted: Wanted) -> OpenTable:
    data, named, is_path = request.data, {}, isinstance(request.data, str)
    if is_path:
        named = {"location": redact(data)} | ({"format": "csv"} if data == demo.FLIGHTS else {})
        data = demo.flights() if data == demo.FLIGHTS else parse(data)
    with disk_errors(f"reading {named.get('location', 'the table')}"):
        source, found = open_embedded(data, request.selection, request.format, wanted)
    spark = _session(request, wanted) if is_path and _writes_through_spark(request) else None
    details = {**found.details, **named, "engine": "embedded"}
    return OpenTable(source, details, found.notes, found.warnings, spark)


def _on_spark(request: Request, wanted: Wanted) -> OpenTable:
    data, warnings = request.data, review(request.selection)
    spark = data.sparkSession if _is_spark_frame(data) else _session(request, wanted)
    # Imported late, because they import pyspark.
    from survtmle_spark.engines.spark.expressions import checked_selection, time_zone_notes
    from survtmle_spark.engines.spark.reading.opening import open_input
    from survtmle_spark.engines.spark.reading.steady import open_frame, source_of
    from survtmle_spark.io.spark.transfer import distribute

    if isinstance(data, str):
        found = wanted.cleanup.enter_context(
            open_input(spark, data, wanted.usage, request.format, request.csv)
        )
    elif _is_spark_frame(data):
        found = open_frame(data)
    else:
        table, schema = as_arrow(data, wanted)
        warnings += ranked_by_alphabet(schema, wanted.usage)
        with user_errors("handing the table to Spark"):
            frame = distribute(spark, table)
        found = Input(frame, {"format": "memory"}, steady=True, categories=categories_in(schema))
    selection, doubts = checked_selection(found.frame, request.selection)
    source, warnings = source_of(found, selection), warnings + doubts
    notes = found.notes + time_zone_notes(found.frame, request.selection)
    return OpenTable(source, found.details | {"engine": "spark"}, notes, found.warnings + warnings, spark)
