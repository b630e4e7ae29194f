"""Looking at files: directly on the driver's disk, and through Spark anywhere else."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from survtmle_spark.errors import DataError
from survtmle_spark.io.locations import Local, Remote
from survtmle_spark.io.spark.errors import spark_says

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@dataclass(frozen=True)
class File:
    location: Local | Remote
    size: int

    @property
    def name(self) -> str:
        return self.location.uri.rpartition("/")[2]


def walk(path: Path) -> Iterator[Path]:
    """The files at or under a path, in order, without the hidden ones that Spark's readers skip."""
    if path.is_file():
        yield path
    elif path.is_dir():
        for child in sorted(path.iterdir()):
            if not is_hidden(child.name):
                yield from walk(child)


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name.endswith("._COPYING_") or (name.startswith("_") and "=" not in name)


def remote_files(spark: SparkSession, pattern: str, most: int | None = None) -> list[File] | None:
    """The files that a URI or a pattern names, without empty ones, or None if nothing is there."""
    try:
        found = spark.read.format("binaryFile").option("recursiveFileLookup", "true").load(pattern)
        found = found.select("path", "length")
        rows = (found if most is None else found.limit(most)).collect()
    except Exception as error:
        if spark_says(error, "PATH_NOT_FOUND|Path does not exist"):
            return None
        raise
    return [File(Remote(path), size) for path, size in sorted(rows)]


def local_files(paths: list[Path], most: int | None = None) -> list[File]:
    found = (file for path in paths for file in walk(path))
    return [File(Local(file), file.stat().st_size) for file in islice(found, most)]


def nearest_existing(path: Path) -> Path:
    return next(each for each in (path, *path.parents) if each.exists())


def rename_over(new: Path, old: Path) -> None:
    old.with_name(f".{old.name}.crc").unlink(missing_ok=True)  # Hadoop's checksum, which would go stale
    new.replace(old)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file so that readers see the old one or the new one, even if this process is killed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        rename_over(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def disk_errors(doing: str) -> Iterator[None]:
    """Report a missing permission or a full disk without a traceback."""
    try:
        yield
    except OSError as error:
        if isinstance(error, ConnectionError):  # the link to Spark's JVM broke, which is no fault of a file
            raise
        raise DataError(f"The file system refused while {doing}: {error}.") from error
