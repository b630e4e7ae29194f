"""Whether a row's place in its file can serve as its `id`."""

import io
import re
from contextlib import redirect_stdout

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from survtmle_spark.io.spark.errors import is_spark_error

# After these steps of a plan, a row is no longer one row of one file.
RESHAPING = re.compile(r"^[\W\d]*\w*(Join|Cartesian|Generate|Union|Expand|Aggregate)", re.MULTILINE)


def placed_in_files(frame: DataFrame) -> bool:
    """Whether each row has its own place in a file. Rows that shared one would be drawn all or none."""
    try:
        metadata = frame.select(frame["_metadata"]).schema[0].dataType
    except Exception as error:
        if is_spark_error(error):
            return False
        raise
    known = isinstance(metadata, T.StructType) and {"file_path", "row_index"} <= set(metadata.fieldNames())
    return known and not RESHAPING.search(plan_of(frame))


def plan_of(frame: DataFrame, mode: str = "simple") -> str:
    """Printing is the only public way to see a plan. It runs nothing."""
    with redirect_stdout(io.StringIO()) as printed:
        frame.explain(mode=mode)
    return printed.getvalue()
