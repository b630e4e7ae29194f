"""A Parquet table in which each run has files of its own, so that writers never touch each other's.

On the driver's disk a run is one file, replaced by a rename. Spark can replace only a folder, which it
empties first. So elsewhere a run is a partition, and a rerun keeps a spare copy of its rows until the
partition is whole again. Both are named by a hash: no run id becomes part of a path.
"""

import hashlib
import re

import pyarrow as pa
import pyarrow.parquet as pq

from survtmle_spark.errors import DataError
from survtmle_spark.io import catalog
from survtmle_spark.io.files import File, files_at, remote_files, replacing, walk
from survtmle_spark.io.locations import CatalogTable, Local, Remote, literal, text_literal
from survtmle_spark.io.spark import SparkSession
from survtmle_spark.io.spark.transfer import distribute, sql_columns
from survtmle_spark.io.swapping import remove
from survtmle_spark.results.storage.outputs import Output
from survtmle_spark.results.storage.recognising import KEY, RUN_FILE, RUN_PARTITION

_SPARE = "_spare"  # other readers skip a folder of such a name


def is_run_file(file: File) -> bool:
    return re.fullmatch(RUN_FILE, file.name) is not None


def is_in_run_partition(file: File) -> bool:
    return re.search(rf"/{RUN_PARTITION}/[^/]+\.parquet$", file.location.uri) is not None


def spare_copies(output: Output) -> list[File]:
    """The copies kept by reruns that are under way or were killed. Readers use one if its run is missing."""
    location = output.location
    if isinstance(location, CatalogTable) or output.holds == "delta":
        return []  # during a rerun, the catalog itself points at the spare copy
    if isinstance(location, Local):
        return files_at(Local(location.path / _SPARE), None)
    return remote_files(output.session, f"{literal(location.uri)}/{_SPARE}/{KEY}=*/*.parquet") or []


def replace_run(table: pa.Table, run_id: str, output: Output) -> None:
    digest = hashlib.sha256(run_id.encode()).hexdigest()[:32]
    key = f"r{digest}"  # the letter keeps Spark from taking a key for a number
    location = output.location
    if isinstance(location, CatalogTable):
        _replace_in_catalog(table, key, location, output.session)
    elif not isinstance(location, Local):
        _replace_partition(table, key, location.uri, output.session)
    else:
        path = location.path / f"run-{digest}.parquet"
        if any(map(is_in_run_partition, output.files)) or spare_copies(output):  # Spark began this table
            partition = location.path / f"{KEY}={key}"
            path = next(walk(partition), partition / "part-00000.parquet")
        with replacing(path) as stream:
            pq.write_table(table, stream)


def _replace_partition(
    table: pa.Table, key: str, uri: str, spark: SparkSession, name: CatalogTable | None = None
) -> None:
    """Spark's dynamic partition overwrite is not used: S3A's committers refuse it, and it is no safer."""
    partition, spare = Remote(f"{uri}/{KEY}={key}"), Remote(f"{uri}/{_SPARE}/{KEY}={key}")
    rows = distribute(spark, table).coalesce(1)
    writer = rows.write.mode("overwrite").option("maxRecordsPerFile", 0)  # one file is whole or absent

    def point_catalog_at(folder: Remote) -> None:
        if name is not None:
            this = f"PARTITION ({KEY} = '{key}')"
            spark.sql(f"ALTER TABLE {name.sql} ADD IF NOT EXISTS {this}")
            spark.sql(f"ALTER TABLE {name.sql} {this} SET LOCATION {text_literal(folder.uri)}")

    if files_at(partition, spark, most=1):
        point_catalog_at(partition)  # a killed rerun may have left it pointing at the spare copy
        writer.parquet(spare.uri)
        point_catalog_at(spare)
    writer.parquet(partition.uri)
    point_catalog_at(partition)
    if files_at(spare, spark, most=1):
        remove(spark, spare)


def _replace_in_catalog(table: pa.Table, key: str, name: CatalogTable, spark: SparkSession) -> None:
    layout = f"({sql_columns(table.schema)}, {KEY} string) USING parquet PARTITIONED BY ({KEY})"
    spark.sql(f"CREATE TABLE IF NOT EXISTS {name.sql} {layout}")
    entry = catalog.describe(spark, name)
    assert entry is not None and entry.uri is not None
    # INSERT OVERWRITE would delete the other partitions too, under some settings of the session.
    _replace_partition(table, key, entry.uri, spark, name)
    if spark.table(name.sql).where(f"{KEY} = '{key}'").count() != len(table):
        raise DataError(f"The run was written to {Remote(entry.uri)}, but {name} does not show it.")
