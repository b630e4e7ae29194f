"""An input as Spark's readers give it, before `derive` and `where`."""

from contextlib import contextmanager
from dataclasses import replace

from survtmle_spark.engines.spark.reading import opening
from tests.reading import request


@contextmanager
def open_input(spark, location, columns=(), *, labels=(), format=None):
    asked = replace(request("spark", location, columns, labels=labels), format=format)
    with asked.cleanup:
        yield opening.open_input(spark, asked)
