"""Talking to Spark from the driver: its session, its errors, and rows to and from it."""

import warnings

# Our calls make pyspark import these modules, which then warn of pandas 3, though rows move through Arrow.
# A user's own `toPandas` still warns.
warnings.filterwarnings(
    "ignore", "PySpark does not yet fully support pandas", module=r"pyspark\.(testing|sql\.connect\.utils)"
)
