"""Finding the files that an input names, their partitions and their format. Local ones need no Spark."""

import re
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from survtmle_spark.errors import DataError, SettingsError, SurvtmleError, listing, nearest
from survtmle_spark.io import containers, delta, patterns
from survtmle_spark.io.files import File, InputFiles, is_hidden
from survtmle_spark.io.formats import logged_tables, partitions
from survtmle_spark.io.locations import Local, Remote
from survtmle_spark.io.spark import SparkSession


class _Format(NamedTuple):
    endings: tuple[str, ...]
    start: bytes | None = None  # its first bytes, if they tell it from other formats
    noun: str = ""  # this and `reader` are for the error about a format that an engine lacks
    reader: str = ""


_FORMATS = {
    "parquet": _Format(("parquet", "pq", "parq"), b"PAR1"),
    "csv": _Format(("csv", "tsv", "tab", "psv")),
    "json": _Format(("json", "jsonl", "ndjson")),
    "orc": _Format(("orc",)),
    "feather": _Format(("feather", "arrow", "ipc"), b"ARROW1\0", "an Arrow file", "pandas.read_feather"),
    "spreadsheet": _Format(
        ("xlsx", "xlsm", "xlsb", "xls", "ods"), None, "a spreadsheet", "pandas.read_excel"
    ),
    "stata": _Format(("dta",), b"<stata_dta>", "a Stata file", "pandas.read_stata"),
    "spss": _Format(("sav", "zsav", "por"), b"$FL2", "an SPSS file", "pandas.read_spss"),
    "sas": _Format(("sas7bdat", "xpt"), None, "a SAS file", "pandas.read_sas"),
    "r": _Format(("rds", "rda", "rdata"), None, "an R file", "pyreadr.read_r"),
    "pickle": _Format(("pkl", "pickle"), None, "a pickle", "pandas.read_pickle"),
    "avro": _Format(("avro",), b"Obj\x01", "an Avro file", "spark.read.format('avro')"),
}
NOT_ON_SPARK = ("feather", "spreadsheet", "stata", "spss")
# Excel's lock file for an open workbook, and what Windows and macOS leave in a folder.
_LITTER = re.compile(r"(?i)~\$.*|thumbs\.db|desktop\.ini|icon\r")
_PACKED = r"(\.(gz|bz2|xz|zip|zst|lz4|snappy|deflate))+$"


def is_delta(location: Local | Remote, format: str | None = None, spark: SparkSession | None = None) -> bool:
    """Whether this is the folder of a Delta table, whose log says which files to read. Ask before `find`."""
    found = not patterns.is_pattern(location) and delta.is_table(location, spark)
    if format == "delta" and not found:
        raise DataError(f"`input_format` is delta, but {location} has no Delta log (_delta_log).")
    if found and format not in (None, "delta"):
        raise SettingsError(f"`input_format` is {format}, but {location} is a Delta table. Leave it out.")
    return found


def find(
    location: Local | Remote, format: str | None = None, spark: SparkSession | None = None
) -> InputFiles:
    """The plain files at a path, in a folder or matched by a pattern. Only a URI needs `spark`."""
    found = patterns.expand(location, spark)
    if found is None:
        raise DataError(f"The input {location} does not exist. {_suggestion(location)}".strip())
    logged_tables.refuse_parts(location, found, spark)
    committed = logged_tables.committed(found.files) if isinstance(location, Local) else found.files
    committed = [file for file in committed if not _LITTER.fullmatch(file.name)] or committed
    files = [file for file in committed if file.size]
    if not files:
        raise DataError(f"The input {location} is empty.")
    if is_hidden(files[0].name):
        raise DataError(
            f"Spark ignores a file whose name starts with {files[0].name[0]!r}. Rename {location}."
        )
    values, in_folders = partitions.of_files(location, found, files)
    format = format or _format_by_name(files, location) or _format_by_start(containers.head(spark, files[0]))
    base = found.root if in_folders and values.num_columns else None
    source = InputFiles(found.paths, tuple(files), format, values, base, in_folders)
    return source if len(committed) == len(found.files) else source.only(range(len(files)))


def unreadable(source: InputFiles) -> DataError:
    """For an engine to raise if it has no reader for `source.format`."""
    known = _FORMATS[source.format]
    local = "Only `engine: embedded` reads one, from a local path. " * (source.format in NOT_ON_SPARK)
    return DataError(
        f"{source.first.location} is {known.noun}. {local}Save it as Parquet or CSV, or load it with "
        f"{known.reader} and pass the DataFrame."
    )


def import_extra(module: str, source: InputFiles) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise SurvtmleError(
            f"To read {source.first.name}, run `pip install 'survtmle-spark[formats]'`, or save it as CSV."
        ) from None


def _suggestion(location: Local | Remote) -> str:
    if not isinstance(location, Local):
        return ""
    parent = location.path.parent
    beside = [path.name for path in parent.iterdir() if path.name[0] != "."] if parent.is_dir() else []
    similar = nearest(location.path.name, beside)
    return similar if similar.startswith("Did") else "A catalog table is written table:NAME."


def _format_by_name(files: list[File], location: Local | Remote) -> str | None:
    endings = {re.sub(_PACKED, "", file.name.lower()).rpartition(".")[2] for file in files}
    example = {name: max(found) for name, each in _FORMATS.items() if (found := endings & set(each.endings))}
    if len(example) > 1:
        raise DataError(
            f"{location} holds files of several formats: {listing(sorted(example))}. "
            f"Name those to read by a pattern such as folder/*.{example[min(example)]}."
        )
    return next(iter(example), None)


def _format_by_start(head: bytes) -> str:
    if known := [name for name, each in _FORMATS.items() if each.start and head.startswith(each.start)]:
        return known[0]
    if head.startswith(b"ORC") and b"\0" in head:
        return "orc"
    return "json" if re.match(rb'(\xef\xbb\xbf)?[\s\[]*\{\s*"', head) else "csv"
