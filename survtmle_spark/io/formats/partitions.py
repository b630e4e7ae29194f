"""Hive-style partition columns, parsed from folders such as `day=2024-01-31/city=Z%C3%BCrich/`."""

import re
from contextlib import suppress
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from survtmle_spark.errors import DataError
from survtmle_spark.io.files import File
from survtmle_spark.io.formats.categories import pandas_facts
from survtmle_spark.io.locations import Local, Remote
from survtmle_spark.io.patterns import Matches

_NULL = "__HIVE_DEFAULT_PARTITION__"
_TOO_HARD = re.compile(r"=(/|$)|%[89A-Fa-f][0-9A-Fa-f]")  # an empty value, or an escape beyond ASCII
_DAY = r"\d{4}-\d\d-\d\d"
_TIME = r"[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?"
# A longer number with a leading zero is a code, but 01 is a month or an hour.
_TYPES = (
    (r"-?(?:0|[1-9]\d*)|0\d", pa.int64()),
    (r"-?(?:0|[1-9]\d{0,14})(?:\.\d+(?:[eE][-+]?\d+)?)?|NaN", pa.float64()),
    (_DAY, pa.date32()),
    (rf"{_DAY}(?:{_TIME})?", pa.timestamp("us")),
    (rf"{_DAY}{_TIME}(?:Z|[-+]\d\d(?::?\d\d)?)", pa.timestamp("us", "UTC")),
)


def of_files(location: Local | Remote, found: Matches, files: list[File]) -> tuple[pa.Table, bool]:
    """The partitions' values, a row for each file, and whether Spark can parse them from the folders."""
    folders = [found.below_root(file)[:-1] for file in files]
    from_root = _odd_one(folders) is None
    if not from_root and found.segments:
        is_deep = "**" in found.segments
        matched = max(map(len, folders)) if is_deep else "/".join(found.segments).count("/") + 1
        folders = [each[matched:] for each in folders]
    if (odd := _odd_one(folders)) is not None:
        raise _irregular(location, files, folders, odd)
    columns = {
        unquote(key): _typed([each[at].partition("=")[2] for each in folders])
        for at, key in enumerate(_keys(folders[0]))
    }
    return pa.table(columns), from_root and not any(_TOO_HARD.search("/".join(each)) for each in folders)


def in_own_zones(values: pa.Table, schema: pa.Schema) -> pa.Table:
    """pandas names a folder by the time in UTC, and records the column's time zone in each file's schema."""
    zones = pandas_facts(schema, "timezone") | {each.name: getattr(each.type, "tz", None) for each in schema}
    for at, each in enumerate(values.schema):
        if pa.types.is_timestamp(each.type) and (zone := zones.get(each.name)):
            values = values.set_column(at, each.name, values[at].cast(pa.timestamp("us", zone)))
    return values


def are_spelt_by(values: pa.Table, folders: list[list[str]]) -> bool:
    """Whether Spark, told the types, would read just these values from each file's folders."""
    rows = values.to_pylist() if values.num_columns else [{}] * len(folders)
    return all(
        not _TOO_HARD.search("/".join(names))
        and list(map(unquote, names))
        == [f"{key}={_NULL if value is None else value}" for key, value in row.items()]
        for row, names in zip(rows, folders, strict=True)
    )


def _keys(folders: list[str]) -> list[str]:
    return [folder.partition("=")[0] if "=" in folder else "" for folder in folders]


def _odd_one(folders: list[list[str]]) -> int | None:
    """The position of the first file that is not partitioned by the same keys as file 0."""
    first = _keys(folders[0])
    return next((at for at, keys in enumerate(map(_keys, folders)) if keys != first or "" in keys), None)


def _irregular(location: Local | Remote, files: list[File], folders: list[list[str]], odd: int) -> DataError:
    """Such a layout is refused because Spark would silently skip some of its files."""
    if "" in _keys(folders[odd]):
        fault = f"has files in subfolders that are not partitions, such as {files[odd].location}"
    else:
        fault = f"has files that are not partitioned alike: {files[0].location} and {files[odd].location}"
    return DataError(
        f"{location} {fault}. Name one folder, or the files by a pattern such as folder/*.csv or "
        "folder/**/*.parquet."
    )


def _typed(written: list[str]) -> pa.Array:
    texts = [None if text in ("", _NULL) else _unescaped(text) for text in written]
    distinct = {text for text in texts if text is not None}
    for pattern, kind in _TYPES:
        if distinct and all(re.fullmatch(pattern, text, re.ASCII) for text in distinct):
            with suppress(pa.ArrowInvalid):  # too long a number, or no such day
                values = pa.array(texts, pa.string())
                if pa.types.is_timestamp(kind):  # pandas and polars write nine decimals
                    values = pc.replace_substring_regex(values, r"(\.\d{6})\d+", r"\1")
                return values.cast(kind)
    return pa.array(texts, pa.string())


def _unescaped(text: str) -> str:
    try:
        return unquote(text, errors="strict")
    except UnicodeDecodeError:
        return unquote(text, "latin-1")
