"""Telling the Spark errors that a user must mend from failures of the cluster."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from survtmle_spark.errors import DataError
from survtmle_spark.io.spark import DataFrame
from survtmle_spark.redact import redact

_LONGEST = 500
# Classic and Connect raise different classes with these same names.
_USER_CLASSES = {
    "AnalysisException",
    "ParseException",
    "ArithmeticException",
    "ArrayIndexOutOfBoundsException",
    "DateTimeException",
    "NumberFormatException",
}
_DAMAGED = "Repair or remove the file, or set `input_format` if it has another format."
# Errors raised on an executor arrive wrapped, so they are known by their text. The first match decides.
_CURES = {
    r"\[CAST_(?:INVALID_INPUT|OVERFLOW)\]": "Use try_cast to make such values missing.",
    r"\[(?:DIVIDE|REMAINDER)_BY_ZERO\]": "Use try_divide or nullif to make such values missing.",
    r"\[(?:BINARY_)?ARITHMETIC_OVERFLOW|\[NUMERIC_VALUE_OUT_OF_RANGE": "Cast the column to double first.",
    r"\[(?:CANNOT_PARSE_TIMESTAMP|INCONSISTENT_BEHAVIOR_CROSS_VERSION|INVALID_ARRAY_INDEX"
    r"|INVALID_PARAMETER_VALUE|MAP_KEY_DOES_NOT_EXIST|USER_RAISED_EXCEPTION|DATETIME_FIELD_OUT_OF)": "",
    r"Malformed records are detected": "Each line must hold one JSON object.",
    r"(?<!\S)\S+ is not a Parquet file|Malformed ORC file|Could not read footer": _DAMAGED,
    r"Not in GZIP format|not a gzip file|incorrect header check|Unexpected end of input stream": _DAMAGED,
    r"Parquet column cannot be converted|\[FAILED_READ_FILE.PARQUET_COLUMN_DATA_TYPE_MISMATCH": (
        "The files disagree on a column's type: write them again with one schema."
    ),
    r"Illegal Parquet type: INT64 \(TIMESTAMP\(NANOS": (
        "Set spark.sql.legacy.parquet.nanosAsLong to true, or write the file with coerce_timestamps='us'."
    ),
    r"Illegal Parquet type": "Write the file again without that column.",
    r"\[FAILED_READ_FILE.FILE_NOT_EXIST|File \S+ does not exist": (
        "Every executor must see the files, and they must not change during the run."
    ),
    r"Conflicting (?:directory structures|partition column names)": "Name one table's folder.",
    r"No FileSystem for scheme|Class org\.apache\.hadoop\.fs\.\S+ not found|Class \S+FileSystem not found": (
        "Check the URI's scheme, and add its Hadoop connector with spark-submit --packages."
    ),
    r"\[DELTA_CONFIGURE_SPARK_SESSION": "Set spark.sql.extensions and spark.sql.catalog.spark_catalog.",
    r"(?:AccessDenied|AccessControl)Exception|Permission denied": "Grant access, or choose another location.",
    r"Total size of serialized results .* is bigger than spark\.driver\.maxResultSize": (
        "The drawn rows are more than the driver accepts. Lower `score_n` or `n`, or start Spark with a "
        "larger spark.driver.maxResultSize."
    ),
    r"Relative path in absolute URI": "Spark cannot open a file with a colon in its name: rename it.",
}
_NOISE = re.compile(
    r"\s*SQLSTATE: \w+|;\s*$|\s*(?:If necessary set|You can set) \S*spark\.sql\.ansi.*|Use `try_\w+` to .*"
)


def is_spark_error(error: BaseException) -> bool:
    return type(error).__module__.partition(".")[0] in ("pyspark", "py4j")


def spark_says(error: BaseException, pattern: str) -> bool:
    """Whether this is an error from Spark whose class or text matches the pattern."""
    return is_spark_error(error) and re.search(pattern, f"{type(error).__name__}: {error}") is not None


@contextmanager
def suppress_spark(pattern: str = "") -> Iterator[None]:
    """Like `suppress`, for the errors from Spark that match the pattern, or by default for all of them."""
    try:
        yield
    except Exception as error:
        if not spark_says(error, pattern):
            raise


@contextmanager
def user_errors(doing: str) -> Iterator[None]:
    """Turn the Spark errors that a user must mend into a short DataError. `doing` is like "reading x"."""
    try:
        yield
    except Exception as error:
        cause = _cause(error) if is_spark_error(error) else None
        if cause is None:
            raise
        # Not chained: Spark's own message may hold a credential.
        raise DataError(redact(f"Spark stopped while {doing}: {cause}")) from None


def analysed(frame: DataFrame) -> DataFrame:
    """The frame, once Spark has checked it. Under Spark Connect, nothing is checked until it is asked for."""
    _ = frame.schema
    return frame


def _cause(error: Exception) -> str | None:
    text = str(error)
    for pattern, cure in _CURES.items():
        if found := re.search(pattern, text):
            return f"{_first_line(text[found.start() :])} {cure}".strip()
    if _USER_CLASSES & {kind.__name__ for kind in type(error).__mro__}:
        return _first_line(text)
    return None


def _first_line(text: str) -> str:
    # Redact before cutting: a cut could remove the "@" by which a password is known.
    line = _NOISE.sub("", redact(text.strip().partition("\n")[0])).strip()
    line = line if len(line) <= _LONGEST else line[:_LONGEST] + "..."
    return line if line.endswith((".", "?")) else line + "."
