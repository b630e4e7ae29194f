"""Tables whose log says which files count. Read as plain files, they would bring back deleted rows."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from survtmle_spark.errors import DataError, listing
from survtmle_spark.io import delta
from survtmle_spark.io.files import File, InputFiles, remote_files
from survtmle_spark.io.formats import partitions
from survtmle_spark.io.locations import Local, Remote, literal, parse
from survtmle_spark.io.patterns import Matches
from survtmle_spark.io.spark import SparkSession

_LOGS = {
    "Delta": delta.COMMITS,
    "Iceberg": "metadata/[v0-9]*[0-9a-f].metadata.json",
    "Hudi": ".hoodie/hoodie.properties",
}
# With any other of Delta's features, the Parquet files alone are not the table.
_HARMLESS_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}


def refuse_parts(location: Local | Remote, found: Matches, spark: SparkSession | None) -> None:
    """Refuse files that lie in such a table, however far above them or below `location` it starts."""
    tables = _local_tables(found) if isinstance(location, Local) else _remote_tables(found, spark)
    for kind, table in tables:
        cure = "Name that" if kind == "Delta" else "Name it in Spark's catalog, as table:NAME"
        raise DataError(
            f"{location} takes in files of the {kind} table {table}, which may hold deleted rows. {cure}, "
            "and choose rows with `where`. For several tables, pass their union as a DataFrame."
        )


def committed(files: list[File]) -> list[File]:
    """Without those of these local files that a failed write left behind, or a later one replaced."""
    stale = {folder: _stale_on_databricks(folder) for folder in {file.path.parent for file in files}}
    logs = [log for above in _with_parents(set(stale)) if (log := above / "_spark_metadata").is_dir()]
    streamed = {log.parent: _streamed(log) for log in logs}
    return [
        file
        for file in files
        if not any(mark in file.name for mark in stale[file.path.parent])
        and all(file.name in names for sink, names in streamed.items() if file.path.is_relative_to(sink))
    ]


def _streamed(log: Path) -> set[str]:
    entries = [line for batch in log.glob("[0-9]*") for line in batch.read_text().splitlines()[1:]]
    return {unquote(json.loads(entry)["path"]).rpartition("/")[2] for entry in entries}


def _stale_on_databricks(folder: Path) -> list[str]:
    """Parts of the names of such files. Databricks marks the start and the end of each write."""
    ends = {path.name.rpartition("_")[2]: path.read_text() for path in folder.glob("_committed_[0-9]*")}
    started = (path.name.rpartition("_")[2] for path in folder.glob("_started_[0-9]*"))
    removed = [name for end in ends.values() for name in json.loads(end or "{}").get("removed", ())]
    return removed + [f"-tid-{write}-" for write in started if write not in ends]


def _with_parents(folders: set[Path]) -> list[Path]:
    return sorted(folders.union(*(folder.parents for folder in folders)))


def _local_tables(found: Matches) -> Iterator[tuple[str, Local | Remote]]:
    paths = [file.path for file in found.files]
    folders = {path.parent for path in paths} | {path.resolve().parent for path in paths if path.is_symlink()}
    for folder in _with_parents({folder.resolve() for folder in folders}):
        yield from ((kind, Local(folder)) for kind, log in _LOGS.items() if any(folder.glob(log)))


def _remote_tables(found: Matches, spark: SparkSession | None) -> Iterator[tuple[str, Local | Remote]]:
    # Each look costs a request, and may be denied, so we go up only through what a table's folder holds.
    above = re.sub(r"(?<=[^/:])(/data)?(/[^/]*=[^/]*)*(/part-[^/]*\.parquet)?$", "", found.root, count=1)
    starts = [above] if above != found.root else []
    ours = {tuple(found.below_root(file)[:-1]) for file in found.files}
    ours = {folders[:depth] for folders in ours for depth in range(len(folders) + 1)}
    steps = [] if any(step == "**" or "/" in step for step in found.segments) else list(found.segments)
    for depth in sorted(set(map(len, ours))):
        starts.append("/".join([found.root, *(steps + ["*"] * depth)[:depth]]))
    for start in starts:
        if start in (above, found.root) and delta.is_table(Remote(start), spark):  # as Databricks allows
            yield "Delta", Remote(start)
        for commit in remote_files(spark, f"{start}/{{{','.join(_LOGS.values())}}}") or ():
            table, log, _ = commit.location.uri.rsplit("/", 2)
            if tuple(found.below_root(commit)[:-2]) in ours or start == above:
                yield next(kind for kind, name in _LOGS.items() if name.startswith(log)), Remote(table)


def delta_files(table: Any, location: Local) -> InputFiles:
    """The files of one version of a local table, as its log lists them. `table` is a `DeltaTable`."""
    added = pa.table(table.get_add_actions(flatten=True))
    if needed := sorted(_features_in_use(table, added) - _HARMLESS_FEATURES):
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
