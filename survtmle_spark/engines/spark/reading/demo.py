"""The demo's input on Spark."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from survtmle_spark.io.formats.demo import flights
from survtmle_spark.io.formats.finding import Input
from survtmle_spark.io.locations import Local, literal

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@contextmanager
def open_flights(spark: SparkSession) -> Iterator[Input]:
    """This CSV is known to be clean, so it is converted once, and not checked or parsed by each pass.

    ORC in one partition numbers the rows as the CSV does, whatever the scratch folder's name or the cores.
    """
    from pyarrow import orc

    table = flights()
    table = table.drop(["time_hour"]).append_column("time_hour", table["time_hour"].cast(pa.string()))
    with tempfile.TemporaryDirectory(prefix="survtmle-") as folder:
        copy = Local(Path(folder, "flights.orc"))
        orc.write_table(table, copy.path)
        frame = spark.read.orc(literal(copy.uri)).coalesce(1)
        yield Input(frame.withColumn("time_hour", frame["time_hour"].cast("timestamp")), {})
