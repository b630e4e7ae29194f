"""Swapping a newly written table for the old one, atomically where the store allows it."""

from __future__ import annotations

import ctypes
import os
import shutil
import sys
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

from survtmle_spark.io.locations import CatalogTable, Local, Location, Remote, literal
from survtmle_spark.io.spark.session import is_connect

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_WORKING_FOLDER, _EXCHANGE = -100, 2  # AT_FDCWD and RENAME_EXCHANGE on Linux, and RENAME_SWAP on macOS


def beside(location: Location, purpose: str) -> Any:
    """An unused location next to this one, with a hidden name that readers of the parent folder skip."""
    ending = f"{purpose}_{uuid.uuid4().hex[:12]}"
    if isinstance(location, CatalogTable):
        return CatalogTable((*location.parts[:-1], f"{location.parts[-1]}_{ending}"))
    folder, _, name = location.uri.rpartition("/")
    hidden = f"_{name.replace('=', '_')}.{ending}"
    return (
        Local(location.path.with_name(hidden))
        if isinstance(location, Local)
        else Remote(f"{folder}/{hidden}")
    )


def swap_local(new: Local, target: Local) -> None:
    """Either may be a file or a folder. What was at `target` is then at `new`."""
    if not target.path.exists():
        new.path.rename(target.path)
    elif not _exchange(new.path, target.path):
        old = target.path.rename(beside(target, "old").path)
        new.path.rename(target.path)
        old.rename(new.path)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths atomically, by a system call that Python lacks. False if it is not supported."""
    if sys.platform == "win32":
        return False
    system, names = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    if hasattr(system, "renameat2"):
        return bool(system.renameat2(_WORKING_FOLDER, names[0], _WORKING_FOLDER, names[1], _EXCHANGE) == 0)
    return hasattr(system, "renamex_np") and system.renamex_np(*names, _EXCHANGE) == 0


def swap_in_spark(spark: SparkSession, new: Remote | CatalogTable, target: Remote | CatalogTable) -> None:
    """Swap Parquet tables. If this is cut short, a whole table, the old or the new, lies beside `target`."""
    old = beside(target, "old")
    if isinstance(new, CatalogTable) and isinstance(target, CatalogTable):
        spark.sql(f"ALTER TABLE {target.sql} RENAME TO {old.sql}")
        spark.sql(f"ALTER TABLE {new.sql} RENAME TO {target.sql}")
        remove(spark, old)
        return
    assert isinstance(new, Remote) and isinstance(target, Remote)
    set_aside = _rename(spark, target, old)
    # Some object stores keep empty folders for a while after a rename, and refuse another onto them.
    if not (set_aside and _rename(spark, new, target)):
        spark.read.parquet(literal(new.uri)).write.mode("overwrite").parquet(target.uri)
        remove(spark, new)
    if set_aside:
        remove(spark, old)


def _rename(spark: SparkSession, source: Remote, destination: Remote) -> bool:
    if not _has_hadoop(spark):
        return False
    system, path = _hadoop(spark, source)
    return bool(system.rename(path, _hadoop(spark, destination)[1]))


def remove(spark: SparkSession | None, location: Location) -> None:
    """Delete a temporary location that we made, if it exists."""
    if isinstance(location, Local):
        path = location.path
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        return
    assert spark is not None
    if isinstance(location, CatalogTable):
        spark.sql(f"DROP TABLE IF EXISTS {location.sql}")
    elif _has_hadoop(spark):
        system, path = _hadoop(spark, location)
        system.delete(path, True)
    else:  # Spark has no call that deletes, but overwriting with an empty partitioned table leaves no files
        nothing = spark.range(0).selectExpr("id", "id AS part").write.partitionBy("part")
        nothing.mode("overwrite").option("partitionOverwriteMode", "static").parquet(location.uri)


def _has_hadoop(spark: SparkSession) -> bool:
    """Whether Hadoop's file API is usable. Connect lacks it, and Databricks gives it no credentials."""
    return not is_connect(spark) and "DATABRICKS_RUNTIME_VERSION" not in os.environ


def _hadoop(spark: Any, location: Remote) -> tuple[Any, Any]:
    path = spark._jvm.org.apache.hadoop.fs.Path(location.uri)
    return path.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf()), path
