"""Recognising the tables that we wrote, by the names of their files and by a mark in their schema."""

import json
import re
from contextlib import suppress
from itertools import takewhile

import pyarrow as pa
import pyarrow.parquet as pq

from survtmle_spark.errors import DataError
from survtmle_spark.io import delta
from survtmle_spark.io.files import is_hidden, remote_files
from survtmle_spark.io.locations import Local, Location, Remote, literal, path_of
from survtmle_spark.io.spark import SparkSession
from survtmle_spark.io.spark.errors import suppress_spark

KEY = "run_key"  # the partition column of a results table
RUN_FILE = r"run-[0-9a-f]{32}\.parquet"
RUN_PARTITION = rf"{KEY}=r[0-9a-f]{{32}}"
MARK_PREFIX = "survtmle_"
_SPARKS_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"


def is_one_spark_write(names: list[str]) -> bool:
    """Spark puts the same random id in the names of all the files that it writes together."""
    parts = [re.fullmatch(r"part-\d+-(.+?)(-\d+-\d+)?[-.]c\d+\..*parquet", name) for name in names]
    writes = {part and part[1] for part in parts}
    return len(writes) == 1 and None not in writes


def marks_of(file: Local | Remote, spark: SparkSession | None) -> set[str]:
    """The keys of a Parquet file's last column's metadata, which Arrow and Spark store in different ways."""
    if isinstance(file, Remote):
        assert spark is not None
        return set(spark.read.parquet(literal(file.uri)).schema.fields[-1].metadata)
    try:
        with file.path.open("rb") as stream:
            schema = pq.read_schema(stream)
    except FileNotFoundError:  # another writer has just replaced it, so the caller looks again
        raise
    except (pa.ArrowInvalid, OSError):
        return set()
    if by_spark := (schema.metadata or {}).get(_SPARKS_SCHEMA):
        return set(json.loads(by_spark)["fields"][-1]["metadata"])
    return {key.decode() for key in schema[-1].metadata or {}}


def refuse_inside_a_table(setting: str, location: Location, spark: SparkSession | None) -> None:
    """Whatever is put in a table's folder is taken for a part of that table, or is deleted with it."""
    folders: list[Local] | list[Remote] = []
    if isinstance(location, Local):
        paths = takewhile(lambda path: not is_hidden(path.name), (location.path, *location.path.parents))
        folders = [Local(path.parent) for path in paths]
    elif isinstance(location, Remote):
        depth = path_of(location.uri).count("/")
        folders = [Remote(location.uri.rsplit("/", up)[0]) for up in range(1, depth + 1)]
    for folder in folders:
        if _is_table(folder, spark):
            raise DataError(
                f"`{setting}` ({location}) lies inside the table {folder}, and would spoil it. "
                "Choose a location outside that folder."
            )


def _is_table(folder: Local | Remote, spark: SparkSession | None) -> bool:
    """Whether this is any Delta table, or a Parquet table of ours that takes up its whole folder."""
    with suppress(OSError), suppress_spark():  # the folders above an output need not exist, or be readable
        if delta.is_table(folder, spark):
            return True
        paths: list[Local | Remote]
        if isinstance(folder, Local):
            paths = [Local(path) for path in folder.path.iterdir() if not is_hidden(path.name)]
        else:  # one file must do, since a listing of a whole bucket could take hours
            ours = f"{literal(folder.uri)}/{{{KEY}=r*/*,run-*,part-*}}.parquet"
            paths = [file.location for file in remote_files(spark, ours, most=1) or ()]
        if paths and all(re.search(rf"/({RUN_FILE}|{RUN_PARTITION}(/[^/]+)?)$", each.uri) for each in paths):
            return True
        if is_one_spark_write([each.uri.rpartition("/")[2] for each in paths]):
            return any(mark.startswith(MARK_PREFIX) for mark in marks_of(paths[0], spark))
    return False
