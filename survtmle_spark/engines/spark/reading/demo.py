"""The demo's input on Spark."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
from pyspark.sql import SparkSession

from survtmle_spark.io.formats.demo import flights
from survtmle_spark.io.formats.finding import Input
from survtmle_spark.io.locations import Local, literal
from survtmle_spark.io.scratch import temporary_folder


@contextmanager
def open_flights(spark: SparkSession) -> Iterator[Input]:
    """This CSV is known to be clean, so it is converted once, and not checked or parsed by each pass.

    As one partition of ORC, the rows are numbered as in the CSV, so a seed draws the same rows anywhere.
    """
    from pyarrow import orc

    table = flights()
    table = table.drop(["time_hour"]).append_column("time_hour", table["time_hour"].cast(pa.string()))
    with temporary_folder() as folder:
        copy = Local(folder / "flights.orc")
        orc.write_table(table, copy.path)
        frame = spark.read.orc(literal(copy.uri)).coalesce(1)
        yield Input(frame.withColumn("time_hour", frame["time_hour"].cast("timestamp")), {})
