"""Text whose type says that some spellings are equal, as UTF8_LCASE does of `North` and `north`.

Hashes and the driver compare bytes, so each value must be given one spelling before either sees it.
"""

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from survtmle_spark.errors import DataError
from survtmle_spark.io.spark.transfer import collect, distribute

_BYTES = "UTF8_BINARY"


def collation_of(data_type: T.DataType) -> str | None:
    """None where only equal bytes are equal, as in all text before Spark 4."""
    collation = getattr(data_type, "collation", None)
    return None if collation == _BYTES else collation


def as_bytes(alias: str) -> Column:
    return F.expr(f"{alias} COLLATE {_BYTES}")


def respellings(frame: DataFrame, alias: str) -> pa.Table:
    """Each spelling that is not its value's commonest, as `rare`, with that one. It reads the column."""
    spellings = frame.groupBy(F.col(alias), as_bytes(alias).alias("rare")).count()
    values = spellings.groupBy(alias).agg(
        F.collect_list("rare").alias("all"), F.max(F.struct("count", "rare"))["rare"].alias("usual")
    )
    return collect(values.select(F.explode("all").alias("rare"), "usual").where("rare != usual"))


def respelled(frame: DataFrame, alias: str, changes: pa.Table, new_alias: str) -> DataFrame:
    if not len(changes):
        return frame.withColumn(new_alias, as_bytes(alias))
    lookup = F.broadcast(distribute(frame.sparkSession, changes))
    joined = frame.join(lookup, as_bytes(alias) == F.col("rare"), "left")
    return joined.withColumn(new_alias, F.coalesce("usual", as_bytes(alias))).drop("rare", "usual")


def folded(text: Column, collation: str, name: str) -> Column:
    """One spelling for each cluster, found by rule, because there may be too many of them to list."""
    parts = collation.upper().split("_")
    if "AI" in parts:
        raise DataError(
            f"`cluster`: column {name!r} has the collation {collation}, which ignores accents, and Spark "
            "cannot hash it so. Name a column of codes, or give each cluster one spelling with `derive` and "
            f"collate that as {_BYTES}."
        )
    text = F.rtrim(text) if "RTRIM" in parts else text
    return F.lower(text) if {"LCASE", "CI"} & set(parts) else text
