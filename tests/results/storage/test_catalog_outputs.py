import shutil

import pandas as pd
import pytest

from survtmle_spark.errors import DataError, SettingsError
from survtmle_spark.io import catalog
from survtmle_spark.io.locations import CatalogTable
from survtmle_spark.results.storage.checks import check_outputs
from survtmle_spark.results.storage.results import (
    RESULTS,
    NoResults,
    read_results,
    to_frame,
    write_results,
)
from survtmle_spark.results.storage.whole_tables import EFFECTS, SAMPLE
from tests.results.storage.runs import estimates, run


def test_a_parquet_table_in_the_catalog_is_replaced_by_run(spark):
    target = "table:default.io_results"
    with pytest.raises(NoResults):
        read_results(target, spark=spark)
    write_results(run("007"), target, spark=spark)
    pd.testing.assert_frame_equal(read_results(target), to_frame(run("007")))
    write_results(run("it's"), target, spark=spark)
    write_results(run("007", 2.0), target, spark=spark)
    assert estimates(spark.table("io_results").select("run_id", "estimate").toPandas()) == {
        "007": [2.0, 2.0],
        "it's": [1.5, 1.5],
    }
    with pytest.raises(DataError, match="other than an earlier sample"):
        SAMPLE.check(target, spark=spark)


def test_a_sample_in_the_catalog_replaces_a_sample_and_takes_no_results(spark):
    for weight in (1.0, 2.0):
        SAMPLE.write(pd.DataFrame({"x": ["a"], "weight": [weight]}), "table:io_sample", spark=spark)
    assert [tuple(row) for row in spark.table("io_sample").collect()] == [("a", 2.0)]
    with pytest.raises(DataError, match="not a results table"):
        RESULTS.check("table:io_sample", spark=spark)
    folder = catalog.describe(spark, CatalogTable(("io_sample",))).uri
    with pytest.raises(SettingsError, match="overlaps the input"):
        check_outputs([(RESULTS, f"{folder}/results")], input="table:io_sample", spark=spark)


def test_what_the_catalog_cannot_take_is_refused_early(spark):
    spark.range(1).createOrReplaceTempView("io_view")
    with pytest.raises(DataError, match="it is a view"):
        RESULTS.check("table:io_view", spark=spark)
    with pytest.raises(SettingsError, match="the input"):
        check_outputs([(RESULTS, "table:IO_view")], input="table:io_view", spark=spark)
    with pytest.raises(SettingsError, match="overlaps `output`"):
        check_outputs([(RESULTS, "table:io_new"), (EFFECTS, "table:default.io_new")], spark=spark)
    with pytest.raises(DataError, match=r"schema of table:nowhere\.t does not exist"):
        RESULTS.check("table:nowhere.t", spark=spark)
    with pytest.raises(DataError, match="Delta connector"):
        RESULTS.check("table:io_new", "delta", spark=spark)


def test_a_rerun_that_is_cut_short_leaves_rows_in_a_table_whose_folder_has_an_odd_name(
    spark, tmp_path, monkeypatch
):
    folder = tmp_path / "My Project's 100% é"
    spark.sql(f'CREATE DATABASE io_odd LOCATION "{folder}"')
    target = "table:io_odd.results"
    write_results(run("a", 1.0), target, spark=spark)
    assert list(tmp_path.iterdir()) == [folder]
    (partition,) = (folder / "results").glob("run_key=*")
    writer = type(spark.range(1).write)
    write = writer.parquet

    def die_once_the_partition_is_emptied(self, path):
        if "_spare" in path:
            return write(self, path)
        shutil.rmtree(partition)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(writer, "parquet", die_once_the_partition_is_emptied)
        write_results(run("a", 2.0), target, spark=spark)
    assert [row[0] for row in spark.sql("SELECT estimate FROM io_odd.results").collect()] == [2.0, 2.0]
    assert estimates(read_results(folder / "results")) == {"a": [2.0, 2.0]}
    write_results(run("a", 3.0), target, spark=spark)
    assert (
        estimates(read_results(target)) == estimates(pd.read_parquet(folder / "results")) == {"a": [3.0, 3.0]}
    )
