"""Looking at files: directly on the driver's disk, and through Spark anywhere else."""

import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from survtmle_spark.errors import DataError, SurvtmleError
from survtmle_spark.io.locations import Local, Remote, literal
from survtmle_spark.io.scratch import removed_afterwards
from survtmle_spark.io.spark import SparkSession
from survtmle_spark.io.spark.errors import suppress_spark

_FULL = re.compile(
    r"No space left on device|Dis[kc] quota exceeded|File too large|not enough space on the disk"
)


@dataclass(frozen=True)
class File:
    location: Local | Remote
    size: int

    @property
    def name(self) -> str:
        return self.location.uri.rpartition("/")[2]

    @property
    def path(self) -> Path:
        assert isinstance(self.location, Local)
        return self.location.path


@dataclass(frozen=True)
class InputFiles:
    paths: tuple[str, ...]  # as Spark's readers take them
    files: tuple[File, ...]  # all that are not empty, in order; at least one
    format: str = "csv"
    partitions: pa.Table = field(default_factory=lambda: pa.table({}))  # a row for each file, or no columns
    base: str | None = None  # the one folder below which the partitions start
    in_folders: bool = True  # whether Spark can parse the partitions' values from the folders' names

    @property
    def first(self) -> File:
        return self.files[0]

    def only(self, positions: Sequence[int]) -> "InputFiles":
        files = tuple(self.files[at] for at in positions)
        values = self.partitions.take(list(positions)) if self.partitions.num_columns else self.partitions
        paths = tuple(literal(file.location.uri) for file in files)
        return replace(self, paths=paths, files=files, partitions=values)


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


def remote_files(spark: SparkSession | None, pattern: str, most: int | None = None) -> list[File] | None:
    """The files that a URI or a pattern names, without empty ones, or None if nothing is there."""
    assert spark is not None  # whoever takes a URI from the user has started a session, or refused it
    with suppress_spark("PATH_NOT_FOUND|Path does not exist"):
        found = spark.read.format("binaryFile").option("recursiveFileLookup", "true").load(pattern)
        found = found.select("path", "length")
        rows = (found if most is None else found.limit(most)).collect()
        return [File(Remote(path), size) for path, size in sorted(rows)]
    return None


def files_at(location: Local | Remote, spark: SparkSession | None, most: int | None = None) -> list[File]:
    """The files at or under a location, which is not taken for a pattern."""
    if isinstance(location, Remote):
        return remote_files(spark, literal(location.uri), most) or []
    return [File(Local(file), file.stat().st_size) for file in islice(walk(location.path), most)]


def nearest_existing(path: Path) -> Path:
    return next(each for each in (path, *path.parents) if each.exists())


def rename_over(new: Path, old: Path) -> None:
    old.with_name(f".{old.name}.crc").unlink(missing_ok=True)  # Hadoop's checksum, which would go stale
    new.replace(old)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file so that readers see the old one or the new one, even if this process is killed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with removed_afterwards(path.with_name(f".{uuid.uuid4().hex}.tmp")) as scratch:
        with scratch.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        rename_over(scratch, path)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait until no other writer holds this file or folder. A path that does not exist needs no lock."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):  # Windows has no such locks, nor have some mounts
            import fcntl

            while True:
                opened = os.open(path, os.O_RDONLY)
                stack.callback(os.close, opened)
                fcntl.flock(opened, fcntl.LOCK_EX)
                if os.path.samestat(os.fstat(opened), path.stat()):
                    break
                stack.close()  # the writer that we waited for has put another in its place
        yield


@contextmanager
def disk_errors(doing: str) -> Iterator[None]:
    """Report a missing permission or a full disk without a traceback."""
    try:
        yield
    except Exception as error:
        # deltalake, DuckDB and Spark each report a full disk as an error of their own.
        if not isinstance(error, SurvtmleError) and (cause := _FULL.search(str(error))):
            cure = "set TMPDIR to another disk" if doing.startswith("reading") else "write to another disk"
            raise DataError(
                f"The disk filled up while {doing} ({cause[0]}). Free some space, or {cure}."
            ) from None
        # A ConnectionError means that the link to Spark's JVM broke, which is no fault of a file.
        if not isinstance(error, OSError) or isinstance(error, ConnectionError):
            raise
        raise DataError(f"The file system refused while {doing}: {error}.") from error


def is_full(error: BaseException) -> bool:
    return _FULL.search(str(error)) is not None
