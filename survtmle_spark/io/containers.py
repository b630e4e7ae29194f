"""Reading text files that may be compressed, and unpacking those that Spark cannot open."""

import bz2
import codecs
import gzip
import io
import lzma
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from survtmle_spark.errors import DataError, listing
from survtmle_spark.io.files import File
from survtmle_spark.io.locations import Local, literal
from survtmle_spark.io.spark import SparkSession

HEAD_BYTES = 2**20
HADOOP_CODECS = (".lz4", ".snappy", ".deflate")  # only Spark opens these
_HEAD_LINES = 2000
# By a file's first bytes: how to open it, and the ending by which Spark knows the codec, if it does.
_OPENERS: dict[bytes, tuple[Any, str | None]] = {
    b"\x1f\x8b": (gzip.open, ".gz"),
    b"BZh91AY": (bz2.open, ".bz2"),
    b"\xfd7zXZ": (lzma.open, None),
    b"\x28\xb5\x2f\xfd": (lambda stream: io.BufferedReader(pa.CompressedInputStream(stream, "zstd")), ".zst"),
}
_DAMAGED = (zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, zlib.error, EOFError, RuntimeError)
_ZIP = b"PK\x03\x04"
_SPREADSHEET = "is a spreadsheet. Give it its own ending, such as .xlsx, or save the sheet as CSV."


def head(spark: SparkSession | None, file: File) -> bytes:
    """Up to HEAD_BYTES from the file's start, decompressed."""
    if isinstance(file.location, Local) and not file.name.endswith(HADOOP_CODECS):
        with opened(file.path) as stream:
            return stream.read(HEAD_BYTES)
    if spark is None:
        return b""
    from pyspark.sql import functions as F

    # Spark's text reader does not decode, so the cast gives back the bytes, in any encoding.
    lines = spark.read.option("lineSep", "\n").text(literal(file.location.uri))
    start = lines.select(F.substring(F.col("value").cast("binary"), 1, HEAD_BYTES)).limit(_HEAD_LINES)
    return b"".join(bytes(row[0]) + b"\n" for row in start.collect())[:HEAD_BYTES]


def spark_can_open(file: File) -> bool:
    """Spark knows gzip, bzip2 and zstd, and only by the name's ending."""
    if not isinstance(file.location, Local):
        return not file.name.lower().endswith((".zip", ".xz"))
    with file.path.open("rb") as stream:
        magic = stream.read(8)
    endings = [ending for start, (_, ending) in _OPENERS.items() if magic.startswith(start)]
    return not magic.startswith(_ZIP) and all(ending and file.name.endswith(ending) for ending in endings)


def unpack(path: Path, folder: Path, encoding: str | None) -> File:
    """A plain copy in a new folder: in UTF-8 if `encoding` is given, else with the same bytes."""
    folder.mkdir()
    copy = folder / "table.csv"
    with opened(path) as source, copy.open("wb") as target:
        if encoding is None:
            shutil.copyfileobj(source, target)
        else:
            chunks = iter(lambda: source.read(io.DEFAULT_BUFFER_SIZE), b"")
            target.writelines(text.encode() for text in codecs.iterdecode(chunks, encoding, "replace"))
    return File(Local(copy), copy.stat().st_size)


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with ExitStack() as stack:
            stream = stack.enter_context(path.open("rb"))
            magic = stream.peek(8)
            if magic.startswith(b"\xd0\xcf\x11\xe0"):
                raise DataError(f"{path} {_SPREADSHEET}")
            if magic.startswith(_ZIP):
                archive = stack.enter_context(zipfile.ZipFile(stream))
                yield stack.enter_context(archive.open(_only_member(archive, path)))
                return
            openers = [opener for start, (opener, _) in _OPENERS.items() if magic.startswith(start)]
            yield stack.enter_context(openers[0](stream)) if openers else stream
    except _DAMAGED as error:
        raise DataError(
            f"{path} cannot be unpacked: {error}. Unpack it yourself, or copy it again."
        ) from None


def _only_member(archive: zipfile.ZipFile, path: Path) -> str:
    names = [name for name in archive.namelist() if not name.endswith("/")]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise DataError(f"{path} {_SPREADSHEET}")
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]  # macOS adds these
    if len(names) != 1:
        raise DataError(f"{path} must hold one CSV file, but holds [{listing(names, 5)}]. Unpack it first.")
    return names[0]
