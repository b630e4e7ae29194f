"""Partition columns with their true values.

Spark takes them from the folders' names, and can then skip folders that `where` rules out. But it garbles
escaped accents, stops at an empty value and reads the code 00501 as 501. Such values are joined on.
"""

import re
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from survtmle_spark.io.files import InputFiles
from survtmle_spark.io.locations import path_of, quoted
from survtmle_spark.io.spark.transfer import distribute

_FILE, _OWN_FILE = "survtmle_file", "survtmle_own_file"
_JAVA_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?[dDfF]?|NaN|Infinity)")


def reader(spark: SparkSession, source: InputFiles) -> DataFrameReader:
    """A reader for `source.paths`. Pass the frame that it reads to `with_partitions`."""
    if _must_be_joined(source):
        return spark.read.option("recursiveFileLookup", "true")  # which turns Spark's own partitions off
    return spark.read.option("basePath", source.base) if source.base else spark.read


def with_partitions(frame: DataFrame, source: InputFiles) -> DataFrame:
    values = source.partitions
    if values.num_columns and _must_be_joined(source):
        frame = _joined(frame, source)
    # Spark leaves as text the timestamps that have nine decimals or a zone, as pandas writes them.
    times = {
        each.name: F.col(quoted(each.name)).cast("timestamp" if each.type.tz else "timestamp_ntz")
        for each in values.schema
        if pa.types.is_timestamp(each.type) and (each.name, "string") in frame.dtypes
    }
    return frame.withColumns(times) if times else frame


def _joined(frame: DataFrame, source: InputFiles) -> DataFrame:
    spark, values = frame.sparkSession, source.partitions
    for at, each in enumerate(values.schema):
        if pa.types.is_timestamp(each.type) and not each.type.tz:  # as text, so that no time zone shifts it
            values = values.set_column(at, each.name, values[at].cast(pa.string()))
    # Asked of Spark, because how it spells a file's URI depends on its version and on the file system.
    listed = spark.read.format("binaryFile").option("recursiveFileLookup", "true").load(list(source.paths))
    spelt = {path_of(unquote(uri)): uri for (uri,) in listed.select("_metadata.file_path").collect()}
    files = pa.array([spelt[path_of(file.location.uri)] for file in source.files])
    by_file = F.broadcast(distribute(spark, values.append_column(_FILE, files)))
    taken = {name.casefold() for name in values.column_names}
    own = frame.drop(*(name for name in frame.columns if name.casefold() in taken))
    own = own.withColumn(_OWN_FILE, F.col("_metadata.file_path"))  # Spark 3.5 cannot join on it directly
    return own.join(by_file, F.col(_OWN_FILE) == F.col(_FILE), "left").drop(_FILE, _OWN_FILE)


def _must_be_joined(source: InputFiles) -> bool:
    """Whether Spark cannot parse the folders, or would take a column of text for one of numbers."""
    columns = (each for each in source.partitions.columns if each.type == pa.string())
    texts = (each.drop_null().unique().to_pylist() for each in columns)
    return not source.in_folders or any(all(map(_JAVA_NUMBER.fullmatch, each)) for each in texts)
