"""spark-submit, from a URI that holds a credential to a table in the Hive metastore."""

import sys

import pytest

from survtmle_spark.results.storage.results import read_results
from tests.platforms.tools import JOB, QUESTION, SPARK_HOME, environment, flags, run

pytestmark = pytest.mark.platform


def test_a_credential_reaches_no_log_and_no_table(customers, tmp_path):
    properties = {
        # viewfs takes a URI's whole authority for the name of its mount table.
        "spark.hadoop.fs.viewfs.mounttable.key:hunter2@cluster.link./data": customers.as_uri(),
        "spark.hadoop.fs.s3a.secret.key": "hunter2",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "1",
    }
    submit = [SPARK_HOME / "bin/spark-submit", "--master", "local[2]"]
    submit += [word for name, value in properties.items() for word in ("--conf", f"{name}={value}")]
    job = flags(input="viewfs://key:hunter2@cluster/data", output="table:results", **QUESTION)
    done = run([*submit, JOB, *job], cwd=tmp_path, env=environment(PYSPARK_PYTHON=sys.executable))

    (row,) = read_results(tmp_path / "spark-warehouse/results").itertuples()
    assert abs(row.estimate - 2) < 4 * row.std_error
    assert (tmp_path / "metastore_db").is_dir()
    assert "viewfs://***@cluster/data" in row.details
    assert "hunter2" not in done.stdout + done.stderr + repr(row)
