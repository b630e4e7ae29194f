"""Opening Parquet files whose schemas may differ. Left alone, Spark applies one file's schema to all."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from survtmle_spark.engines.request import FoundFrame, Request
from survtmle_spark.engines.spark.reading import partitioned
from survtmle_spark.errors import DataError
from survtmle_spark.io.files import File, InputFiles
from survtmle_spark.io.formats.categories import categories_in, ranked_by_alphabet, refuse_ranked_partitions
from survtmle_spark.io.formats.partitions import in_own_zones
from survtmle_spark.io.locations import Local, literal, quoted
from survtmle_spark.io.spark.errors import analysed, spark_says
from survtmle_spark.io.usage import Usage

_EPOCH = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"
_FOOTER_BYTES = 2**24
_MICROSECONDS = {"s": 10**6, "ms": 10**3, "us": 1}
_UNKNOWN = pa.schema([])
_FAMILIES = (T.NumericType, (T.DateType, T.TimestampType, T.TimestampNTZType))


def open_parquet(spark: SparkSession, source: InputFiles, request: Request) -> FoundFrame:
    """Files of one schema are read together, and the union has the widest type of each column."""
    usage, is_local = request.usage, isinstance(source.first.location, Local)
    schema = _footer(spark, source.first) if is_local else _UNKNOWN
    refuse_ranked_partitions(schema, source.partitions, usage)
    zoned = in_own_zones(source.partitions, schema)
    types = zip(source.partitions.schema.types, zoned.schema.types, strict=True)
    if any(getattr(parsed, "tz", 0) is None and recorded.tz for parsed, recorded in types):
        source = replace(source, partitions=zoned, in_folders=False)  # older Arrow writes UTC without its Z
    parts = _by_footer(spark, source) if is_local else _by_merging(spark, source)
    several, frames = len(parts) > 1, []
    for part, frame in parts:
        fields = _footer(spark, part.first) if is_local or several else _UNKNOWN
        mended = _as_written(frame, fields, several, usage)
        frames.append((part.first, partitioned.with_partitions(mended, part)))
    warnings = ranked_by_alphabet(schema, usage)
    return FoundFrame(_union(frames, usage), warnings=warnings, categories=categories_in(schema))


def _read(spark: SparkSession, source: InputFiles, merge: bool) -> DataFrame:
    return partitioned.reader(spark, source).option("mergeSchema", merge).parquet(*source.paths)


def _by_footer(spark: SparkSession, source: InputFiles) -> list[tuple[InputFiles, DataFrame]]:
    alike = defaultdict(list)
    with ThreadPoolExecutor(8) as pool:
        for at, fields in enumerate(pool.map(lambda file: _footer(spark, file), source.files)):
            alike[frozenset((field.name, _stored(field.type)) for field in fields)].append(at)
    parts = [source] if len(alike) == 1 else map(source.only, alike.values())
    return [(part, _read(spark, part, merge=False)) for part in parts]


def _stored(kind: pa.DataType) -> str:
    """The type as Spark sees it: a dictionary is its values, and a large string is a string."""
    return _stored(kind.value_type) if pa.types.is_dictionary(kind) else str(kind).replace("large_", "")


def _by_merging(spark: SparkSession, source: InputFiles) -> list[tuple[InputFiles, DataFrame]]:
    """Group remote files by bisection. Spark can merge added columns, but not two types of one column."""
    try:
        return [(source, analysed(_read(spark, source, merge=True)))]
    except Exception as error:
        if len(source.files) == 1 or not spark_says(error, "CANNOT_MERGE|Failed (to merge|merging)"):
            raise
    every, half = range(len(source.files)), len(source.files) // 2
    return _by_merging(spark, source.only(every[:half])) + _by_merging(spark, source.only(every[half:]))


def _footer(spark: SparkSession, file: File) -> pa.Schema:
    try:
        if isinstance(file.location, Local):
            with file.path.open("rb") as stream:
                return pq.read_schema(stream)
        if file.size >= 2**31:  # more than Spark reads as one value
            return _UNKNOWN
        whole = spark.read.format("binaryFile").load(literal(file.location.uri))
        end = F.substring("content", -min(file.size, _FOOTER_BYTES), _FOOTER_BYTES)
        return pq.read_schema(pa.BufferReader(bytes(whole.select(end).collect()[0][0])))
    except (pa.ArrowException, OSError):  # encrypted or damaged: Spark will read it or raise the error
        return _UNKNOWN


def _as_written(frame: DataFrame, fields: pa.Schema, among_others: bool, usage: Usage) -> DataFrame:
    """Restore the timestamps and durations that Spark read as integers, and empty columns' null type."""
    kinds = dict(frame.dtypes)
    mended = {each.name: F.lit(None) for each in fields if pa.types.is_null(each.type) and among_others}
    for each in (each for each in fields if kinds.get(each.name) == "bigint"):
        if pa.types.is_timestamp(each.type):
            mended[each.name] = _timestamp(each)
        elif pa.types.is_duration(each.type) and usage.uses(each.name) and usage.takes_as_duration(each.name):
            mended[each.name] = _interval(each)
    return frame.withColumns(mended) if mended else frame


def _timestamp(field: pa.Field) -> Column:
    if field.type.tz:
        return F.timestamp_micros(F.call_function("div", F.col(quoted(field.name)), F.lit(1000)))
    return F.expr(_EPOCH) + _interval(field)


def _interval(field: pa.Field) -> Column:
    count, unit = F.col(quoted(field.name)), field.type.unit
    microseconds = F.call_function("div", count, F.lit(1000)) if unit == "ns" else count * _MICROSECONDS[unit]
    return F.expr("INTERVAL '0.000001' SECOND") * microseconds


def _union(parts: list[tuple[File, DataFrame]], usage: Usage) -> DataFrame:
    """Refuses a used column of incompatible types, which Spark would coerce according to its settings."""
    seen: dict[str, tuple[T.DataType, File]] = {}
    mixed = set()
    for file, frame in parts:
        for each in (each for each in frame.schema if each.dataType != T.NullType()):
            kind, where = seen.setdefault(each.name.casefold(), (each.dataType, file))
            if _are_alike(kind, each.dataType):
                continue
            if usage.uses(each.name):
                raise DataError(
                    f"Column {each.name!r} is {kind.simpleString()} in {where.location}, but "
                    f"{each.dataType.simpleString()} in {file.location}. Write the files with one type."
                )
            mixed.add(each.name.casefold())
    frames = []
    for _, frame in parts:
        names = [name for name in frame.columns if name.casefold() in mixed]
        texts = {name: F.col(quoted(name)).cast("string") for name in names}
        frames.append(frame.withColumns(texts) if texts else frame)
    return reduce(lambda first, second: first.unionByName(second, allowMissingColumns=True), frames)


def _are_alike(first: T.DataType, second: T.DataType) -> bool:
    if isinstance(first, T.StructType) and isinstance(second, T.StructType):  # the union fills in fields
        return all(_are_alike(f.dataType, second[f.name].dataType) for f in first if f.name in second.names)
    related = any(isinstance(first, family) and isinstance(second, family) for family in _FAMILIES)
    return related or first.simpleString() == second.simpleString()
