"""Opening CSV files: detect the dialect from the start of one, then check and type all rows in one pass."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from survtmle_spark.engines.request import FoundFrame, Request
from survtmle_spark.engines.spark.ops import any_of
from survtmle_spark.engines.spark.reading import fields, partitioned
from survtmle_spark.errors import DataError
from survtmle_spark.io import containers
from survtmle_spark.io.csv import encodings, reading
from survtmle_spark.io.csv.dialect import Dialect, Fields
from survtmle_spark.io.csv.reading import TOTAL_LABEL, Layout, Status, Structure
from survtmle_spark.io.files import InputFiles
from survtmle_spark.io.formats.column_types import Profile
from survtmle_spark.io.locations import Local, literal, quoted
from survtmle_spark.io.spark.errors import spark_says

_BROKEN = "survtmle_broken_row"
# Up to this size a file is one task, so its rows are numbered alike on any number of cores.
SPLIT_ABOVE_BYTES = 64 * 2**20


@dataclass(frozen=True)
class _CsvRows:
    """The files as rows of text, with the means to tell data from headers, titles and broken rows.

    Spark cannot skip lines, so headers and titles are read as rows and known by their fields.
    """

    spark: SparkSession
    source: InputFiles
    layout: Layout
    whole_files: bool  # one task a file, which quoted line breaks need; else files are split between lines

    @property
    def dialect(self) -> Dialect:
        return self.layout.dialect

    @cached_property
    def frame(self) -> DataFrame:
        names = [*map(_raw_name, range(self.dialect.width)), _BROKEN]
        schema = StructType([StructField(name, StringType()) for name in names])
        reader = partitioned.reader(self.spark, self.source).schema(schema)
        if self.whole_files:  # else the first line end would be taken for the only kind
            reader = reader.option("lineSep", self.dialect.line_end)
        frame = reader.options(
            sep=self.dialect.separator,
            quote=self.dialect.quote,
            escape=self.dialect.escape,
            encoding=encodings.spark_name(self._encoding),
            multiLine=self.whole_files,
            ignoreLeadingWhiteSpace=True,
            ignoreTrailingWhiteSpace=True,
            mode="PERMISSIVE",
            columnNameOfCorruptRecord=_BROKEN,
            maxColumns=max(20480, 2 * self.dialect.width),
        ).csv(list(self.source.paths))
        return partitioned.with_partitions(frame, self.source)

    def lines(self) -> DataFrame:
        return self.spark.read.option("recursiveFileLookup", "true").text(list(self.source.paths))

    @cached_property
    def columns(self) -> list[Column]:
        """Built once: each step of a Column is a call to the JVM, which adds up in a wide file."""
        return [fields.trimmed(self._decoded(F.col(_raw_name(at)))) for at in range(self.dialect.width)]

    def is_header(self, positions: Iterable[int]) -> Column:
        return self._equals(self.dialect.header, positions)

    def is_above(self) -> Column:
        everywhere = range(self.dialect.width)
        titles = [self._equals(row, everywhere) for row in dict.fromkeys(self.dialect.skipped)]
        return any_of(titles)

    def is_blank(self) -> Column:
        return F.coalesce(*map(_raw_name, range(self.dialect.width))).isNull()

    def status(self) -> Column:
        """What each row is. It reads every field, without which Spark would not count them."""
        dialect = self.dialect
        unnamed = [F.col(_raw_name(at)).isNotNull() for at in range(len(dialect.header), dialect.width)]
        # A quote that is never closed takes the next lines into the field, or ends a line that it should not.
        last, quote = F.col(_raw_name(dialect.width - 1)), dialect.quote or "\0"
        separator = re.escape(dialect.separator)
        whole_row = rf"\n(?:[^\n{separator}]*+{separator}){{{dialect.width - 1}}}"
        swallowed = last.contains("\n") & last.rlike(whole_row)
        return (
            F.when(self.is_blank(), Status.BLANK)
            .when(self.is_header(range(len(dialect.header))), Status.HEADER)
            .when(self.is_above(), Status.ABOVE)
            .when(F.col(_BROKEN).isNotNull() | any_of(unnamed), Status.RAGGED)
            .when(F.col(_raw_name(0)).rlike(TOTAL_LABEL), Status.TOTAL)
            .when(swallowed if self.whole_files else last.endswith(quote), Status.OPEN_QUOTE)
            .otherwise(Status.DATA)
        )

    def example(self, status: str) -> str:
        """The start of one row that has this status."""
        joined = F.concat_ws(self.dialect.separator, *map(_raw_name, range(self.dialect.width)))
        text = F.substring(self._decoded(F.coalesce(F.col(_BROKEN), joined)), 1, 100)
        # Not a filter, which Spark would push into the parser, where no row is known to be broken yet.
        found = self.frame.select(F.explode(F.array(F.when(self.status() == status, text))).alias("text"))
        return found.where(F.col("text").isNotNull()).limit(1).collect()[0][0].strip()

    def quotes_by_line(self) -> DataFrame:
        """How many opening or closing quotes each line has. This reads the files again, without parsing."""
        line = F.col("value")
        if self.dialect.escape == "\\":
            line = F.regexp_replace(line, r"\\.", "")
        quotes = F.regexp_count(line, F.lit(re.escape(self.dialect.quote)))
        return self.lines().select(quotes.alias("quotes"))

    @cached_property
    def _encoding(self) -> str:
        """A file in an encoding that Spark cannot read has been copied as UTF-8."""
        return self.layout.encoding if encodings.spark_name(self.layout.encoding) else "utf-8"

    def _decoded(self, text: Column) -> Column:
        read, meant = encodings.translation(self._encoding)
        return F.translate(text, read, meant) if read else text

    def _equals(self, row: Fields, positions: Iterable[int]) -> Column:
        padded = (*row, *[""] * self.dialect.width)
        compared = sorted(positions, key=lambda at: not padded[at])  # one with text first, to fail fast
        joined = F.array_join(F.array(*(self.columns[at] for at in compared)), "\0", "")
        lead = compared[0]
        first = self.columns[lead].eqNullSafe(padded[lead]) if padded[lead] else F.lit(True)
        return first & (joined == "\0".join(padded[at] for at in compared))


def _raw_name(position: int) -> str:
    return f"survtmle_field_{position}"


def open_csv(spark: SparkSession, source: InputFiles, request: Request) -> FoundFrame:
    first = source.first
    layout = reading.layout_of(spark, first, request.csv, request.usage)
    readable = encodings.spark_name(layout.encoding) is not None
    if copied := not readable or not all(map(containers.spark_can_open, source.files)):
        source = _plain_copy(source, request.scratch_path(), None if readable else layout.encoding)
    is_wide = readable and encodings.is_wide(layout.encoding)
    whole_files = is_wide or max(file.size for file in source.files) <= SPLIT_ABOVE_BYTES
    try:
        return _read(_CsvRows(spark, source, layout, whole_files))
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


def _read(rows: _CsvRows) -> FoundFrame:
    names = rows.layout.names
    used = {name: at for at, name in enumerate(names) if rows.layout.usage.uses(name)}
    rows, profiles, shape = _profile_columns(rows, used)
    # On Spark, the status OPEN_QUOTE is only a suspicion, so it is confirmed before the file is refused.
    if shape.count(Status.OPEN_QUOTE) and not _quote_stays_open(rows):
        for counts in shape.files.values():
            counts[Status.DATA] += counts.pop(Status.OPEN_QUOTE, 0)
    reading.check_structure(rows.layout, shape, rows.example)
    types, details, notes = reading.conclude(rows.layout, profiles)
    typed = {each.name: fields.cast(each, types[each.name]) for each in profiles}
    # Without the coalesce, Spark's optimiser copies the filter on titles for each subset of the fields.
    unused = {name: rows.columns[at] for at, name in enumerate(names) if name not in used}
    columns = typed | {name: F.coalesce(field, field) for name, field in unused.items()}
    in_folders = rows.layout.not_in_header(rows.frame.columns[rows.dialect.width + 1 :])
    data = _data_rows(rows, shape, list(used.values()))
    frame = data.select(*(columns[name].alias(name) for name in names), *map(quoted, in_folders))
    return FoundFrame(frame, {"csv": details | {"split": not rows.whole_files}}, notes)


def _profile_columns(rows: _CsvRows, used: dict[str, int]) -> tuple[_CsvRows, list[Profile], Structure]:
    """One pass, repeated only if later rows contradict what was detected from the start of the file."""
    small = sum(file.size for file in rows.source.files) <= SPLIT_ABOVE_BYTES
    while True:
        marked = rows.frame.select("*", rows.status().alias("survtmle_status"))
        status = F.col("survtmle_status")
        columns = {name: rows.columns[at] for name, at in used.items()}
        counted = status.isin(Status.DATA, Status.TOTAL, Status.OPEN_QUOTE)
        label = F.concat(status, F.lit(" "), F.col("_metadata.file_path"))
        profiles, labels = fields.profile_columns(marked, columns, rows.layout.usage, label, counted, small)
        shape = Structure()
        for text, count in labels.items():
            found, _, file = text.partition(" ")
            shape.files[unquote(file)][found] = count
        if _has_quoted_line_breaks(rows, shape):
            rows = replace(rows, whole_files=True)
        elif rows.layout.may_be_misread(profiles) and not _has_valid_accents(rows):
            rows = replace(rows, layout=rows.layout.as_legacy())
        else:
            return rows, profiles, shape


def _has_quoted_line_breaks(rows: _CsvRows, shape: Structure) -> bool:
    """Whether files that were split between lines must be read whole instead."""
    broken = shape.count(Status.RAGGED) + shape.count(Status.OPEN_QUOTE)
    if rows.whole_files or not rows.dialect.quote or not broken:
        return False
    return not rows.quotes_by_line().where(F.col("quotes") % 2 == 1).isEmpty()


def _quote_stays_open(rows: _CsvRows) -> bool:
    if not (rows.whole_files and rows.dialect.quote):
        return False
    if rows.quotes_by_line().agg(F.sum("quotes")).collect()[0][0] % 2:
        return True
    # Two such quotes make an even count, but then the parser leaves the first one in the field.
    last = rows.columns[-1]
    return not rows.frame.where(last.rlike(f"\\A[{rows.dialect.quote}].*\n")).isEmpty()


def _has_valid_accents(rows: _CsvRows) -> bool:
    return not rows.lines().where(F.col("value").rlike("[^\\x00-\\x7f\ufffd]")).isEmpty()


def _data_rows(rows: _CsvRows, shape: Structure, used: list[int]) -> DataFrame:
    """Tests no more fields than these files need, so that later passes parse only the used columns."""
    skipped = rows.is_header(used if len(used) > 1 else range(len(rows.dialect.header)))
    if shape.count(Status.ABOVE):
        skipped |= rows.is_above()
    if shape.count(Status.BLANK):
        skipped |= rows.is_blank()
    return rows.frame.where(~skipped)
