"""The files of one version of a local Delta table, as its log lists them."""

import re
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from survtmle_spark.errors import DataError, listing
from survtmle_spark.io import delta
from survtmle_spark.io.files import File
from survtmle_spark.io.formats import partitions
from survtmle_spark.io.formats.finding import InputFiles
from survtmle_spark.io.locations import Local, literal, parse

# With any other feature, the Parquet files alone are not the table.
_HARMLESS = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}


def listed(table: Any, location: Local) -> InputFiles:
    """`table` is a `deltalake.DeltaTable`."""
    added = pa.table(table.get_add_actions(flatten=True))
    if needed := sorted(_features_in_use(table, added) - _HARMLESS):
        raise DataError(f"{location} uses {listing(needed)}. To read it, {delta.ADD_CONNECTOR}.")
    if not len(added):
        raise DataError(f"The input {location} is empty.")
    keys = table.metadata().partition_columns
    kept = ("path", "size_bytes", *(f"partition.{key}" for key in keys))
    added = pa.table({name: _plain(added[name]) for name in kept}).sort_by("path")
    names = [unquote(path) for path in added["path"].to_pylist()]
    locations = [parse(name) if re.match(r"\w+:/", name) else Local(location.path / name) for name in names]
    sizes = added["size_bytes"].to_pylist()
    files = [File(each, size) for each, size in zip(locations, sizes, strict=True) if isinstance(each, Local)]
    if len(files) < len(names):
        raise DataError(f"{location} keeps files in another store. To read it, {delta.ADD_CONNECTOR}.")
    values = pa.table({key: added[f"partition.{key}"] for key in keys})
    # The log has the last word on a partition's value, and Delta need not put it in a folder's name.
    in_folders = partitions.are_spelt_by(values, [name.split("/")[:-1] for name in names])
    paths = tuple(literal(file.location.uri) for file in files)
    return InputFiles(paths, tuple(files), "parquet", values, location.uri, in_folders)


def _features_in_use(table: Any, added: pa.Table) -> set[str]:
    """A table's protocol lists the features that it may use. Databricks enables some that stay idle."""
    features = set(table.protocol().reader_features or ()) - {"columnMapping"}
    mapping = table.metadata().configuration.get("delta.columnMapping.mode", "none")
    if table.protocol().min_reader_version > 1 and mapping.lower() != "none":
        features.add("columnMapping")
    # Older versions of deltalake do not show the vectors, and then we cannot know that there are none.
    shown = "deletion_vector.storageType"
    if shown in added.column_names and added[shown].null_count == len(added):
        features.discard("deletionVectors")
    return features


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """In Delta's log, an empty partition value stands for null."""
    if "string" not in str(column.type):
        return column
    texts = pa.chunked_array([column.to_pylist()], pa.string())
    return pc.if_else(pc.equal(texts, ""), None, texts)
