"""Storing a drawn sample, in place of an earlier one."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
import pyarrow as pa

from survtmle_spark.results.storage.marked import MarkedTables
from survtmle_spark.results.storage.outputs import Target

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_SAMPLES = MarkedTables(noun="sample", setting="output", mark="survtmle_sample", file_name="sample.parquet")
check_sample_output = _SAMPLES.check


def write_sample(
    frame: pd.DataFrame, target: Target, format: str | None = None, *, spark: SparkSession | None = None
) -> None:
    _SAMPLES.write([pa.Table.from_pandas(frame, preserve_index=False)], target, format, spark)
