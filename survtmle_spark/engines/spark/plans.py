"""What Spark's plan of a frame shows: which files it reads, and whether each row has its own place in one."""

import io
import re
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from typing import TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from survtmle_spark.errors import SurvtmleError
from survtmle_spark.io.spark.errors import suppress_spark

DELTA_SCAN = re.compile(r"TahoeLogFileIndex|PreparedDeltaFileIndex")
# After these steps of a plan, a row is no longer one row of one file.
_RESHAPING = re.compile(r"^[\W\d]*\w*(Join|Cartesian|Generate|Union|Expand|Aggregate)", re.MULTILINE)
_Answer = TypeVar("_Answer")


def placed_in_files(frame: DataFrame) -> bool:
    """Whether each row has its own place in a file. Rows that shared one would be drawn all or none."""
    metadata = if_allowed(lambda: frame.select(frame["_metadata"]).schema[0].dataType)
    known = isinstance(metadata, T.StructType) and {"file_path", "row_index"} <= set(metadata.fieldNames())
    return known and not _RESHAPING.search(plan_of(frame))


def state_of(frame: DataFrame) -> tuple[frozenset[str], int | None] | None:
    """The files that a pass would read now; None if Spark names none, as for a database."""
    fresh = frame.select("*")  # a DataFrame keeps the first plan that is made of it
    files = frozenset(if_allowed(fresh.inputFiles) or ())
    if not files:
        return None
    # With deletion vectors, Delta deletes rows and keeps the files. A count of a plain scan is cheap.
    plan = plan_of(fresh)
    countable = DELTA_SCAN.search(plan) and not _RESHAPING.search(plan)
    return files, fresh.count() if countable else None


def plan_of(frame: DataFrame, mode: str = "simple") -> str:
    """Printing is the only public way to see a plan. It runs nothing."""
    with redirect_stdout(io.StringIO()) as printed:
        frame.explain(mode=mode)
    return printed.getvalue()


def if_allowed(ask: Callable[[], _Answer]) -> _Answer | None:
    """None if the platform refuses the call, since the run can do without its answer."""
    with suppress(SurvtmleError), suppress_spark():
        return ask()
    return None
