"""Storing each row's effect, in place of an earlier table of effects."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from survtmle_spark.errors import DataError, SettingsError
from survtmle_spark.io.locations import CatalogTable, Local, Remote, parse, path_of
from survtmle_spark.io.patterns import reaches
from survtmle_spark.results.storage.marked import MarkedTables, Rows
from survtmle_spark.results.storage.outputs import Target

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_EFFECTS = MarkedTables(
    noun="table of effects", setting="effects_output", mark="survtmle_effects", file_name="effects.parquet"
)


def check_effects_output(
    target: Target,
    format: str | None = None,
    *,
    input: Target | None = None,
    output: Target | None = None,
    spark: SparkSession | None = None,
) -> str:
    """The format in which effects would be written. Refuses a target that holds anything else."""
    _EFFECTS.refuse_overlap(target, output, "`output`")
    chosen = _EFFECTS.check(target, format, input=input, spark=spark)
    location, source = parse(target), parse(input) if input else None
    if isinstance(location, CatalogTable):
        return chosen
    if isinstance(source, Local | Remote) and reaches(
        source, location, (_EFFECTS.file_name, "part-00000.parquet")
    ):
        raise SettingsError(
            f"`effects_output` ({location}) overlaps the input ({source}). Choose another location."
        )
    if chosen == "parquet" and (spark or isinstance(location, Remote)) and not _can_be_swapped(location):
        raise DataError(
            f"{location} cannot be swapped for a new table. Name a folder in it as `effects_output`."
        )
    return chosen


def _can_be_swapped(location: Local | Remote) -> bool:
    if isinstance(location, Remote):
        return bool(path_of(location.uri).strip("/"))  # a bucket cannot be renamed
    folder = location.path
    is_fixed = folder.is_mount() or folder == Path.cwd() or not os.access(folder.parent, os.W_OK)
    return not (folder.is_dir() and is_fixed)


def write_effects(
    rows: Rows, target: Target, format: str | None = None, *, spark: SparkSession | None = None
) -> None:
    """`rows` has the columns of `id`, then `effect`.

    It is a Spark DataFrame, which the executors write, or at least one Arrow batch, of which few are held
    at a time. Batches need `spark` only for a URI or a catalog table.
    """
    _EFFECTS.write(rows, target, format, getattr(rows, "sparkSession", spark))
