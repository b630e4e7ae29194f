"""Opening CSV files: detect the dialect from the start of one, then check and type all rows in one pass."""

from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from survtmle_spark.engines.request import FoundFrame, Request
from survtmle_spark.engines.spark.reading import fields
from survtmle_spark.engines.spark.reading.csv.rows import CsvRows
from survtmle_spark.errors import DataError
from survtmle_spark.io import containers
from survtmle_spark.io.csv import dialect as dialects
from survtmle_spark.io.csv import encodings
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.io.csv.reading import conclude, read_start
from survtmle_spark.io.csv.structure import Status, Structure, check_structure
from survtmle_spark.io.formats.column_types import Profile
from survtmle_spark.io.formats.field_kinds import Kind
from survtmle_spark.io.formats.finding import InputFiles
from survtmle_spark.io.locations import Local, literal, quoted
from survtmle_spark.io.spark.errors import spark_says
from survtmle_spark.io.usage import Usage, fold

# Up to this size a file is one task, so its rows are numbered alike on any number of cores.
SPLIT_ABOVE_BYTES = 64 * 2**20


def open_csv(spark: SparkSession, source: InputFiles, request: Request) -> FoundFrame:
    first, options, usage = source.first, request.csv, request.usage
    encoding, dialect, may_be_legacy = read_start(containers.head(spark, first), first, options, usage)
    readable = encodings.spark_name(encoding) is not None
    if copied := not readable or not all(map(containers.spark_can_open, source.files)):
        source = _plain_copy(source, request.scratch_path(), None if readable else encoding)
    stored = encoding if readable else "utf-8"
    whole_files = max(file.size for file in source.files) <= SPLIT_ABOVE_BYTES or encodings.is_wide(stored)
    try:
        return _read(CsvRows(spark, source, stored, dialect, whole_files), options, usage, may_be_legacy)
    except Exception as error:
        if copied and spark_says(error, "PATH_NOT_FOUND|FILE_NOT_EXIST|does not exist"):
            raise DataError(
                f"{first.location} had to be unpacked on the driver, where the executors cannot see it. "
                "Save it as a plain UTF-8 file on shared storage, or set TMPDIR to a shared folder."
            ) from None
        raise


def _plain_copy(source: InputFiles, folder: Path, encoding: str | None) -> InputFiles:
    location = source.files[0].location
    if len(source.files) > 1 or not isinstance(location, Local):
        what = f"in {encoding}" if encoding else "packed in this way"
        raise DataError(
            f"Spark cannot read files {what}, and only a single local file is converted for it. "
            "Save them as plain or gzipped UTF-8 CSV."
        )
    copy = containers.unpack(location.path, folder, encoding)
    return InputFiles((literal(copy.location.uri),), (copy,))


def _read(rows: CsvRows, options: CsvOptions, usage: Usage, may_be_legacy: bool) -> FoundFrame:
    names = dialects.column_names(rows.dialect, usage)
    used = {name: at for at, name in enumerate(names) if usage.uses(name)}
    rows, profiles, shape = _profile_columns(rows, used, usage, may_be_legacy)
    _check(rows, shape, usage)
    encoding = encodings.canonical(options.encoding) if options.encoding else rows.encoding
    types, details, notes = conclude(profiles, rows.dialect, encoding, options)
    typed = {each.name: fields.cast(each, types[each.name]) for each in profiles}
    # Without the coalesce, Spark's optimiser copies the filter on titles for each subset of the fields.
    unused = {name: rows.field(at) for at, name in enumerate(names) if name not in used}
    columns = typed | {name: F.coalesce(field, field) for name, field in unused.items()}
    in_folders = [name for name in rows.partition_columns if fold(name) not in map(fold, names)]
    data = _data_rows(rows, shape, list(used.values()))
    frame = data.select(*(columns[name].alias(name) for name in names), *map(quoted, in_folders))
    return FoundFrame(frame, {"csv": details | {"split": not rows.whole_files}}, notes)


def _profile_columns(
    rows: CsvRows, used: dict[str, int], usage: Usage, may_be_legacy: bool
) -> tuple[CsvRows, list[Profile], Structure]:
    """One pass, repeated only if later rows contradict what was detected from the start of the file."""
    small = sum(file.size for file in rows.source.files) <= SPLIT_ABOVE_BYTES
    while True:
        marked = rows.frame.select("*", rows.status().alias("survtmle_status"))
        status = F.col("survtmle_status")
        columns = {name: rows.field(at) for name, at in used.items()}
        counted = status.isin(Status.DATA, Status.TOTAL, Status.OPEN_QUOTE)
        label = F.concat(status, F.lit(" "), F.col("_metadata.file_path"))
        profiles, labels = fields.profile_columns(marked, columns, usage, label, counted, small)
        shape = Structure()
        for text, count in labels.items():
            found, _, file = text.partition(" ")
            shape.files[unquote(file)][found] = count
        undecoded = any(Kind.UNDECODED in profile.kinds for profile in profiles)
        if _has_quoted_line_breaks(rows, shape):
            rows = replace(rows, whole_files=True)
        elif undecoded and may_be_legacy and rows.encoding == "utf-8" and not _has_valid_accents(rows):
            rows = replace(rows, encoding=encodings.FALLBACK)
        else:
            return rows, profiles, shape


def _has_quoted_line_breaks(rows: CsvRows, shape: Structure) -> bool:
    """Whether files that were split between lines must be read whole instead."""
    broken = shape.count(Status.RAGGED) + shape.count(Status.OPEN_QUOTE)
    if rows.whole_files or not rows.dialect.quote or not broken:
        return False
    return not rows.quotes_by_line().where(F.col("quotes") % 2 == 1).isEmpty()


def _check(rows: CsvRows, shape: Structure, usage: Usage) -> None:
    """On Spark, the status OPEN_QUOTE is only a suspicion, so it is confirmed before the file is refused."""
    if shape.count(Status.OPEN_QUOTE) and not _quote_stays_open(rows):
        for counts in shape.files.values():
            counts[Status.DATA] += counts.pop(Status.OPEN_QUOTE, 0)
    check_structure(rows.dialect, shape, usage, rows.example)


def _quote_stays_open(rows: CsvRows) -> bool:
    if not (rows.whole_files and rows.dialect.quote):
        return False
    if rows.quotes_by_line().agg(F.sum("quotes")).collect()[0][0] % 2:
        return True
    # Two such quotes make an even count, but then the parser leaves the first one in the field.
    last = rows.field(rows.dialect.width - 1)
    return not rows.frame.where(last.rlike(f"\\A[{rows.dialect.quote}].*\n")).isEmpty()


def _has_valid_accents(rows: CsvRows) -> bool:
    return not rows.lines().where(F.col("value").rlike("[^\\x00-\\x7f\ufffd]")).isEmpty()


def _data_rows(rows: CsvRows, shape: Structure, used: list[int]) -> DataFrame:
    """Tests no more fields than these files need, so that later passes parse only the used columns."""
    skipped = rows.is_header(used if len(used) > 1 else range(len(rows.dialect.header)))
    if shape.count(Status.ABOVE):
        skipped |= rows.is_above()
    if shape.count(Status.BLANK):
        skipped |= rows.is_blank()
    return rows.frame.where(~skipped)
