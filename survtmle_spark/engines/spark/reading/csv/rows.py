"""CSV files as Spark rows of text, with the means to tell data from headers, titles and broken rows."""

import operator
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from survtmle_spark.engines.spark.reading import partitioned
from survtmle_spark.engines.spark.reading.fields import trimmed
from survtmle_spark.io.csv import encodings
from survtmle_spark.io.csv.dialect import Dialect, Fields
from survtmle_spark.io.csv.structure import TOTAL_LABEL, Status
from survtmle_spark.io.formats.finding import InputFiles

_BROKEN = "survtmle_broken_row"


@dataclass(frozen=True)
class CsvRows:
    """Spark cannot skip lines, so headers and titles are read as rows and known by their fields."""

    spark: SparkSession
    source: InputFiles
    encoding: str
    dialect: Dialect
    whole_files: bool  # one task a file, which quoted line breaks need; else files are split between lines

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
            encoding=encodings.spark_name(self.encoding),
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

    @property
    def partition_columns(self) -> list[str]:
        return self.frame.columns[self.dialect.width + 1 :]

    @cached_property
    def _fields(self) -> list[Column]:
        """Built once: each step of a Column is a call to the JVM, which adds up in a wide file."""
        return [trimmed(self._decoded(F.col(_raw_name(at)))) for at in range(self.dialect.width)]

    def field(self, position: int) -> Column:
        return self._fields[position]

    def is_header(self, positions: Iterable[int]) -> Column:
        return self._equals(self.dialect.header, positions)

    def is_above(self) -> Column:
        everywhere = range(self.dialect.width)
        titles = (self._equals(row, everywhere) for row in dict.fromkeys(self.dialect.skipped))
        return _any(titles)

    def is_blank(self) -> Column:
        return F.coalesce(*map(_raw_name, range(self.dialect.width))).isNull()

    def status(self) -> Column:
        """What each row is. It reads every field, without which Spark would not count them."""
        dialect = self.dialect
        unnamed = (F.col(_raw_name(at)).isNotNull() for at in range(len(dialect.header), dialect.width))
        # A quote that is never closed takes the next lines into the field, or ends a line that it should not.
        last, quote = F.col(_raw_name(dialect.width - 1)), dialect.quote or "\0"
        separator = re.escape(dialect.separator)
        whole_row = rf"\n(?:[^\n{separator}]*+{separator}){{{dialect.width - 1}}}"
        swallowed = last.contains("\n") & last.rlike(whole_row)
        return (
            F.when(self.is_blank(), Status.BLANK)
            .when(self.is_header(range(len(dialect.header))), Status.HEADER)
            .when(self.is_above(), Status.ABOVE)
            .when(F.col(_BROKEN).isNotNull() | _any(unnamed), Status.RAGGED)
            .when(F.col(_raw_name(0)).rlike(TOTAL_LABEL), Status.TOTAL)
            .when(swallowed if self.whole_files else last.endswith(quote), Status.OPEN_QUOTE)
            .otherwise(Status.DATA)
        )

    def example(self, status: str) -> str:
        """The start of one row that has this status."""
        fields = F.concat_ws(self.dialect.separator, *map(_raw_name, range(self.dialect.width)))
        text = F.substring(self._decoded(F.coalesce(F.col(_BROKEN), fields)), 1, 100)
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

    def _decoded(self, text: Column) -> Column:
        read, meant = encodings.translation(self.encoding)
        return F.translate(text, read, meant) if read else text

    def _equals(self, fields: Fields, positions: Iterable[int]) -> Column:
        padded = (*fields, *[""] * self.dialect.width)
        compared = sorted(positions, key=lambda at: not padded[at])  # one with text first, to fail fast
        joined = F.array_join(F.array(*map(self.field, compared)), "\0", "")
        lead = compared[0]
        first = self.field(lead).eqNullSafe(padded[lead]) if padded[lead] else F.lit(True)
        return first & (joined == "\0".join(padded[at] for at in compared))


def _raw_name(position: int) -> str:
    return f"survtmle_field_{position}"


def _any(tests: Iterable[Column]) -> Column:
    return reduce(operator.or_, tests, F.lit(False))
