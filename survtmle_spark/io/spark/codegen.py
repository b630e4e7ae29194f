"""Keeping the Java that Spark writes for a query small enough for the JVM to compile.

Spark fuses a stage into one method, and HotSpot does not compile a method of more than 8,000 bytes. A dozen
covariates can reach that size, and the pass is then many times slower. Under the limit set here, Spark runs
such a stage as many small methods.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

METHOD_LIMIT = "spark.sql.codegen.hugeMethodLimit"


@contextmanager
def small_methods(spark: SparkSession) -> Iterator[None]:
    """Set the limit on a classic session for the length of the block, unless the user has set one."""
    if spark.conf.get(METHOD_LIMIT, None) is not None:
        yield
        return
    spark.conf.set(METHOD_LIMIT, "8000")
    try:
        yield
    finally:
        spark.conf.unset(METHOD_LIMIT)
