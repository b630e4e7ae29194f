"""Swapping a newly written table for the old one, atomically where the store allows it."""

import ctypes
import os
import re
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from survtmle_spark.io.locations import CatalogTable, Local, Location, Remote, literal, steps_of
from survtmle_spark.io.scratch import remove_path
from survtmle_spark.io.spark import SparkSession
from survtmle_spark.io.spark.session import is_connect

_WORKING_FOLDER, _EXCHANGE = -100, 2  # AT_FDCWD and RENAME_EXCHANGE on Linux, and RENAME_SWAP on macOS


def beside(location: Location, purpose: str) -> Any:
    """An unused location next to this one, with a hidden name that readers of the parent folder skip."""
    ending = f"{purpose}_{uuid.uuid4().hex[:12]}"
    if isinstance(location, CatalogTable):
        return CatalogTable((*location.parts[:-1], f"{location.parts[-1]}_{ending}"))
    folder, _, name = location.uri.rpartition("/")
    hidden = f"_{name.replace('=', '_')}.{ending}"
    if isinstance(location, Local):
        return Local(location.path.with_name(hidden))
    return Remote(f"{folder}/{hidden}")


def can_be_swapped(location: Location) -> bool:
    """False for a bucket, a mount point, the working directory, and a folder whose parent is read-only."""
    if not isinstance(location, Local):
        return isinstance(location, CatalogTable) or bool(steps_of(location.uri))
    folder = location.path
    is_fixed = folder.is_mount() or folder == Path.cwd() or not os.access(folder.parent, os.W_OK)
    return not (folder.is_dir() and is_fixed)


def swap_local(new: Local, target: Local) -> None:
    """Replace `target`, and keep what is not a part of the table in it. Either may be a file or a folder."""
    with suppress(OSError):  # this works only where nothing would be lost but a single old file
        new.path.rename(target.path)
        return
    # The old table may hold the user's files, so it must not get the name `new`, which is always deleted.
    old = new.path.rename(beside(target, "old").path)
    if not _exchange(old, target.path):
        new_table, old = old, target.path.rename(beside(target, "old").path)
        new_table.rename(target.path)
    for path in old.iterdir() if old.is_dir() else ():
        if path.is_dir() or not _is_table_file(path.name):
            path.rename(target.path / path.name)
    remove_path(old)


def _is_table_file(name: str) -> bool:
    """Whether this is a name that Spark or we give to a table's data, its checksums or its commit markers."""
    name = name[1:-4] if re.fullmatch(r"\..+\.crc", name) else name
    return re.fullmatch(r"[^._].*\.parquet|_SUCCESS|_(started|committed)_\w+", name) is not None


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths atomically, by a system call that Python lacks. False if it is not supported."""
    if sys.platform == "win32":
        return False
    system, names = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    if hasattr(system, "renameat2"):
        return bool(system.renameat2(_WORKING_FOLDER, names[0], _WORKING_FOLDER, names[1], _EXCHANGE) == 0)
    return hasattr(system, "renamex_np") and system.renamex_np(*names, _EXCHANGE) == 0


def swap_in_spark(spark: SparkSession, new: Remote | CatalogTable, target: Remote | CatalogTable) -> None:
    """Swap Parquet tables. A failure puts the old one back. A kill leaves it whole beside `target`."""
    old = beside(target, "old")
    set_aside = _rename(spark, target, old)
    try:
        # Some object stores keep empty folders for a while after a rename, and refuse another onto them.
        if not _rename(spark, new, target):
            assert isinstance(new, Remote) and isinstance(target, Remote)
            spark.read.parquet(literal(new.uri)).write.mode("overwrite").parquet(target.uri)
    except BaseException:
        if set_aside:
            remove(spark, target)
            _rename(spark, old, target)
        raise
    remove(spark, new)
    if set_aside and _keep_other_files(spark, old, target):
        remove(spark, old)


def can_rename(spark: SparkSession) -> bool:
    """Whether Hadoop's file API is usable. Connect lacks it, and Databricks gives it no credentials."""
    return not is_connect(spark) and "DATABRICKS_RUNTIME_VERSION" not in os.environ


def _rename(spark: SparkSession, source: Remote | CatalogTable, destination: Any) -> bool:
    if isinstance(source, CatalogTable):
        spark.sql(f"ALTER TABLE {source.sql} RENAME TO {destination.sql}")
        return True
    if not can_rename(spark):
        return False
    (system, path), (_, new_path) = _hadoop(spark, source), _hadoop(spark, destination)
    # Given a folder that exists, Hadoop would move the source into it.
    return bool(system.exists(path) and not system.exists(new_path) and system.rename(path, new_path))


def _keep_other_files(spark: SparkSession, old: Remote | CatalogTable, target: Any) -> bool:
    """Move what is not a part of the old table to the new one's folder. False if some of it stayed."""
    if isinstance(old, CatalogTable):
        return True
    system, path = _hadoop(spark, old)
    entries = {each.getPath().getName(): each for each in system.listStatus(path)}
    others = [name for name, each in entries.items() if each.isDirectory() or not _is_table_file(name)]
    return system.isFile(path) or all(
        _rename(spark, Remote(f"{old.uri}/{name}"), Remote(f"{target.uri}/{name}")) for name in others
    )


def remove(spark: SparkSession | None, location: Location) -> None:
    """Delete a temporary location that we made, if it exists."""
    if isinstance(location, Local):
        remove_path(location.path)
        return
    assert spark is not None
    if isinstance(location, CatalogTable):
        spark.sql(f"DROP TABLE IF EXISTS {location.sql}")
    elif can_rename(spark):
        system, path = _hadoop(spark, location)
        system.delete(path, True)
    else:  # Spark has no call that deletes, but overwriting with an empty partitioned table leaves no files
        nothing = spark.range(0).selectExpr("id", "id AS part").write.partitionBy("part")
        nothing.mode("overwrite").option("partitionOverwriteMode", "static").parquet(location.uri)


def _hadoop(spark: Any, location: Remote) -> tuple[Any, Any]:
    path = spark._jvm.org.apache.hadoop.fs.Path(location.uri)
    return path.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf()), path
