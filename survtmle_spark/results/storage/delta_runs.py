"""Replacing one run's rows in a Delta table, in one commit."""

from functools import partial

import pyarrow as pa

from survtmle_spark.io import delta
from survtmle_spark.io.delta_commits import commit
from survtmle_spark.io.locations import Local, Location
from survtmle_spark.io.spark.transfer import distribute, save, sql_columns
from survtmle_spark.results.storage.outputs import Output


def replace_run(table: pa.Table, run_id: str, output: Output) -> None:
    if local := output.for_deltalake():
        with delta.package_errors(local):
            commit(partial(_replace_with_package, table, run_id), local)
    else:
        commit(partial(_replace_with_connector, table, run_id, output), output.location)


def _replace_with_connector(table: pa.Table, run_id: str, output: Output, location: Location) -> None:
    spark = output.session
    if output.holds is None:
        # The table is created empty: if two writers each created it with rows, one's would be lost.
        layout = f"{delta.sql_name(location)} ({sql_columns(table.schema)}) USING delta"
        spark.sql(f"CREATE TABLE IF NOT EXISTS {layout}")
    # In hexadecimal the run id needs no escaping, and Spark substitutes no ${variable} in it.
    this_run = f"run_id = CAST(X'{run_id.encode().hex()}' AS STRING)"
    rows = distribute(spark, table).coalesce(1)
    save(rows.write.format("delta").mode("overwrite").option("replaceWhere", this_run), location)


def _replace_with_package(table: pa.Table, run_id: str, location: Local) -> None:
    deltalake = delta.package()
    if not delta.is_table(location, None):
        deltalake.DeltaTable.create(location.path, table.schema, mode="ignore")
    this_run = "run_id = '" + run_id.replace("'", "''") + "'"
    deltalake.write_deltalake(location.path, table, mode="overwrite", predicate=this_run)
