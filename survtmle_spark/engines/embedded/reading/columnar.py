"""Parquet and Arrow files as scans. Text is parsed into such files once, however many passes follow."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from survtmle_spark.engines.embedded.reading.stacking import Fragment, fragment_of
from survtmle_spark.engines.embedded.scan import BATCH_ROWS, Piece, in_threads
from survtmle_spark.engines.request import Request
from survtmle_spark.errors import DataError
from survtmle_spark.io import containers
from survtmle_spark.io.files import File, InputFiles, is_full
from survtmle_spark.io.formats.categories import categories_in

_MOST_VALUES = 2**24  # larger row groups are read in several pieces, to bound the memory
_OPTIONS = {"coerce_int96_timestamp_unit": "us"}  # nanoseconds cannot hold 9999-12-31
_Block = TypeVar("_Block")


class _WatchedFile:
    """A file that must stay as it is now, so that every pass reads the same rows."""

    def __init__(self, path: Path, format: str) -> None:
        self.path, self._format = path, format
        self._at_first = self._state()

    @contextmanager
    def reading(self, opener: Callable[[Path], Any] = lambda path: pa.OSFile(str(path))) -> Iterator[Any]:
        try:
            with opener(self.path) as stream:
                yield stream
        except (pa.ArrowException, OSError) as error:
            if is_full(error):  # the temporary folder's disk, which is no fault of the input
                raise
            reason = str(error).strip().partition("\n")[0].rstrip(".")
            raise DataError(f"{self.path} cannot be read as {self._format}: {reason}.") from None
        finally:  # also after an error, which the change may have caused
            if self._state() != self._at_first:
                raise DataError(
                    f"{self.path} changed or was removed during the run, so its rows are not of one version. "
                    "Run again while nothing writes to it, or on a copy."
                )

    def _state(self) -> tuple[int, int] | None:
        try:
            found = self.path.stat()
        except FileNotFoundError:
            return None
        return found.st_size, found.st_mtime_ns


class ParquetScan:
    def __init__(self, path: Path) -> None:
        self._file = _WatchedFile(path, "Parquet")
        with self._file.reading() as stream:
            file = pq.ParquetFile(stream, metadata=_footer(stream), **_OPTIONS)
            self.schema = _with_categories(file.schema_arrow)

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        with self._file.reading() as stream:
            footer = _footer(stream)
        if not footer.num_row_groups:
            yield self.schema.empty_table
            return
        options = _OPTIONS | {
            "metadata": footer,
            "buffer_size": 2**18,
            "pre_buffer": False,
            "read_dictionary": _repetitive(footer, names),
        }
        groups: list[int] = []
        rows = 0
        for group in range(footer.num_row_groups):
            groups.append(group)
            rows += footer.row_group(group).num_rows
            if rows * len(names) > _MOST_VALUES:
                yield from self._in_parts(options, groups, names)
            elif rows >= BATCH_ROWS // 2 or group == footer.num_row_groups - 1:
                yield partial(self._read, options, groups, names)
            else:
                continue
            groups, rows = [], 0

    def _read(self, options: dict[str, Any], groups: list[int], names: Sequence[str]) -> pa.Table:
        with self._file.reading() as stream:
            return pq.ParquetFile(stream, **options).read_row_groups(groups, names, use_threads=False)

    def _in_parts(self, options: dict[str, Any], groups: list[int], names: Sequence[str]) -> Iterator[Piece]:
        rows = min(4 * BATCH_ROWS, _MOST_VALUES // 2 // len(names) + 1)
        with self._file.reading() as stream:
            file = pq.ParquetFile(stream, **options)
            for batch in file.iter_batches(rows, groups, names):
                yield partial(pa.Table.from_batches, [batch])


def _footer(stream: pa.NativeFile) -> pq.FileMetaData:
    try:
        return pq.read_metadata(stream)
    except pa.ArrowNotImplementedError:
        # The writer stored an Arrow schema with a type that Arrow lacks, such as polars' Int128. With that
        # entry of the footer renamed, the columns are read by their Parquet types.
        size = int.from_bytes(stream.read_at(4, stream.size() - 8), "little") + 8
        end = stream.read_at(size, stream.size() - size).replace(b"ARROW:schema", b"other:schema")
        return pq.read_metadata(pa.BufferReader(end))


def _repetitive(footer: pq.FileMetaData, names: Sequence[str]) -> list[str]:
    """The text columns with few values, which are far cheaper to read without decoding their dictionaries."""
    group, wanted = footer.row_group(0), set(names)
    return [
        each.path_in_schema
        for each in map(group.column, range(group.num_columns))
        if each.path_in_schema in wanted
        and each.physical_type == "BYTE_ARRAY"
        and each.total_uncompressed_size < 3 * group.num_rows
    ]


def _with_categories(schema: pa.Schema) -> pa.Schema:
    categories = categories_in(schema)
    for at, each in enumerate(schema):
        if each.name in categories and not pa.types.is_dictionary(each.type):
            schema = schema.set(at, each.with_type(pa.dictionary(pa.int32(), each.type)))
    return schema


def spark_intervals(schema: pa.Schema) -> list[str]:
    """Spark writes a duration as an integer of microseconds, and says so only in its own metadata."""
    described = json.loads((schema.metadata or {}).get(b"org.apache.spark.sql.parquet.row.metadata", "{}"))
    intervals = tuple(f"interval {unit}" for unit in ("day", "hour", "minute", "second"))
    return [each["name"] for each in described.get("fields", []) if str(each["type"]).startswith(intervals)]


class ArrowScan:
    """Feather, which is Arrow's own file format."""

    def __init__(self, path: Path) -> None:
        self._file = _WatchedFile(path, "Feather")
        with self._file.reading() as stream:
            reader = pa.ipc.open_file(stream)
            self.schema, self._batches = reader.schema, reader.num_record_batches

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        wanted = set(names)
        fields = [at for at, name in enumerate(self.schema.names) if name in wanted]
        if not self._batches:
            yield self.schema.empty_table
        for batch in range(self._batches):
            yield partial(self._read, batch, fields)

    def _read(self, batch: int, fields: list[int]) -> pa.Table:
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        with self._file.reading() as stream:
            return pa.Table.from_batches([pa.ipc.open_file(stream, options=options).get_batch(batch)])


def spilled_blocks(
    source: InputFiles,
    format: str,
    request: Request,
    split: Callable[[IO[bytes]], Iterable[_Block]],
    parse: Callable[[_Block, File], pa.Table],
) -> Iterator[tuple[Fragment, _Block]]:
    """Split each text file into blocks, and parse those in parallel, each into a scratch file."""
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)

    def spill(at: int, block: _Block, path: Path) -> tuple[Fragment, _Block]:
        rows = parse(block, source.files[at]).combine_chunks()
        with pa.OSFile(str(path), "wb") as file, pa.ipc.new_file(file, rows.schema, options=options) as out:
            out.write_table(rows)
        return fragment_of(source, at, ArrowScan(path)), block

    def tasks() -> Iterator[Callable[[], tuple[Fragment, _Block]]]:
        for at, file in enumerate([_WatchedFile(each.path, format) for each in source.files]):
            with file.reading(containers.opened) as stream:
                yield from (partial(spill, at, block, request.scratch_path()) for block in split(stream))

    return in_threads(tasks())
