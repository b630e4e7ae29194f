"""Talking to Spark from the driver: its session, its errors, and rows to and from it."""

import warnings
from typing import TYPE_CHECKING, Any

# For annotations in the modules that must load where pyspark is not installed.
if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameWriter, SparkSession
else:
    DataFrame = DataFrameWriter = SparkSession = Any

__all__ = ["DataFrame", "DataFrameWriter", "SparkSession"]

# Our calls make pyspark import these modules, which then warn of pandas 3, though rows move through Arrow.
# A user's own `toPandas` still warns.
warnings.filterwarnings(
    "ignore", "PySpark does not yet fully support pandas", module=r"pyspark\.(testing|sql\.connect\.utils)"
)
