"""The real Delta connector, and two stores that only Spark can reach: S3, and a disk behind Hadoop's viewfs.

One JVM serves all of it. Its JARs must be known before it starts, so it lives in a process of its own and
the tests send it functions of this module to run.
"""

import contextlib
import hashlib
import itertools
import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from datetime import datetime
from functools import partial
from unittest import mock

import deltalake
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from survtmle_spark import estimate
from survtmle_spark.engines.spark.reading.delta_input import open_frame
from survtmle_spark.engines.spark.source import SparkSource
from survtmle_spark.errors import DataError, SurvtmleError
from survtmle_spark.io import swapping
from survtmle_spark.io.spark.session import active_session
from survtmle_spark.io.spark.transfer import distribute
from survtmle_spark.results.storage import outputs
from survtmle_spark.results.storage.results import (
    RESULTS,
    NoResults,
    read_results,
    to_frame,
    write_results,
)
from survtmle_spark.results.storage.whole_tables import EFFECTS, SAMPLE
from tests.engines.spark.reading.inputs import open_input
from tests.platforms import s3
from tests.platforms.tools import PATIENCE
from tests.results.storage.runs import estimates, run

pytestmark = pytest.mark.platform
REMOTE = "viewfs://cluster/data"
BUCKET = f"s3a://{s3.BUCKET}"
ODD = "../it's \\ ${x}:+00"


def start(folder, s3_settings):
    from pyspark.sql import SparkSession

    os.chdir(folder / "cwd")
    os.environ["PYSPARK_PYTHON"] = sys.executable
    settings = {
        "spark.jars": os.environ["SURVTMLE_TEST_DELTA_JARS"],
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.hadoop.fs.viewfs.mounttable.cluster.link./data": (folder / "mounted").as_uri(),
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.legacy.parquet.nanosAsLong": "true",
        "spark.sql.shuffle.partitions": "1",
        "spark.databricks.delta.snapshotPartitions": "1",
        "spark.sql.codegen.wholeStage": "false",  # compiling costs more than these few rows
    }
    SparkSession.builder.master("local[2]").config(map=settings | s3_settings).getOrCreate()


def call(function, *arguments):
    try:
        return function(*arguments)
    except SurvtmleError:
        raise
    except Exception as error:  # Spark's errors cannot be sent between processes
        raise RuntimeError(str(error)) from None


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lake")
    (folder / "cwd").mkdir()
    (folder / "mounted").mkdir()
    return folder


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        with s3.start(tmp_path_factory.mktemp("s3")) as started:
            yield started


@pytest.fixture(scope="module")
def in_spark(folder, server):
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), start, (folder, server.spark_settings)
    ) as process:
        yield lambda function, *arguments: process.submit(call, function, *arguments).result()
    assert not any((folder / "cwd").iterdir()), "a URI was taken for a path on the driver's disk"


@pytest.fixture(autouse=True)
def no_session_here(monkeypatch):
    monkeypatch.setattr(outputs, "active_session", lambda: None)


def write_together(target, format, count):
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(lambda i: write_results(run(f"r{i}", i), target, format), range(count)))


def read_input(location, columns=()):
    with open_input(active_session(), location, columns) as opened:
        return sorted(map(tuple, opened.table.collect())), opened.details


def read_while_it_grows(location, name):
    spark = active_session()
    spark.sql(f"CREATE TABLE {name} USING delta AS SELECT id FROM range(0, 3, 1, 1)")
    with open_input(spark, location) as opened:
        spark.sql(f"INSERT INTO {name} VALUES (3)")
        return opened.table.count(), opened.details["delta_version"], spark.table(name).count()


def test_a_path_and_a_catalog_table_are_each_read_at_one_version(in_spark, folder):
    path = folder / "grow ing"
    assert in_spark(read_while_it_grows, str(path), f"delta.`{path}`") == (3, 0, 4)
    assert in_spark(read_while_it_grows, "table:default.growing", "growing") == (3, 0, 4)
    with pytest.raises(DataError, match="not a results table: its columns are 'id'"):
        in_spark(RESULTS.check, "table:growing")


def estimate_while_it_changes(name, change, is_whole):
    spark, count = active_session(), SparkSource.count
    rows = "SELECT id, id % 2 AS a, id % 7 AS y FROM range(0, 200, 1, 1)"
    spark.sql(f"CREATE TABLE {name} USING delta TBLPROPERTIES (delta.enableDeletionVectors = true) AS {rows}")

    def count_then_change(*arguments):
        cells = count(*arguments)
        spark.sql(change.format(name))
        return cells

    with mock.patch.object(SparkSource, "count", count_then_change):
        frame = spark.table(name) if is_whole else spark.table(name).where("id > 0")
        return estimate(frame, exposure="a", outcome="y", learner="glm").to_pandas()


def test_a_dataframe_of_a_delta_table_is_pinned_or_else_refused_once_it_changes(in_spark):
    found = in_spark(estimate_while_it_changes, "pinned", "INSERT INTO {} VALUES (200, 0, 1)", True)
    assert (found.n_rows[0], found.n_sampled[0]) == (200, 200) and '"delta_version": 0' in found.details[0]
    with pytest.raises(
        DataError, match="changed during the run"
    ):  # this delete adds no file and removes none
        in_spark(estimate_while_it_changes, "watched", "DELETE FROM {} WHERE id = 5", False)


def rows_after_opening(path):
    spark = active_session()
    readers = (spark.read.format("delta").option("versionAsOf", 0), spark.read.format("delta"))
    return [(each.table.count(), each.steady) for each in (open_frame(one.load(path)) for one in readers)]


def test_a_dataframe_of_an_earlier_version_keeps_that_version(in_spark, folder):
    for _ in range(2):
        deltalake.write_deltalake(
            folder / "twice", pa.table({"a": [1], "k": ["x"]}), mode="append", partition_by="k"
        )
    assert in_spark(rows_after_opening, str(folder / "twice")) == [(1, False), (2, True)]


def test_deltalake_adds_to_a_table_of_the_connector(in_spark, folder):
    target = folder / "by connector"
    in_spark(write_results, run(ODD), target, "delta")
    pd.testing.assert_frame_equal(read_results(target), to_frame(run(ODD)))
    write_results(run("007", 2.0), target)
    write_results(run(ODD, 3.0), target)
    assert estimates(in_spark(read_results, target)) == {"007": [2.0, 2.0], ODD: [3.0, 3.0]}


def test_the_connector_adds_to_a_table_of_deltalake(in_spark, folder):
    target = folder / "by deltalake"
    write_results(run(ODD), target, "delta")
    pd.testing.assert_frame_equal(in_spark(read_results, target), to_frame(run(ODD)))
    write_results(run("007", 2.0), target)
    in_spark(write_results, run(ODD, 3.0), target)
    assert estimates(read_results(target)) == {"007": [2.0, 2.0], ODD: [3.0, 3.0]}


def test_a_new_catalog_table_is_delta_and_a_rerun_replaces_itself(in_spark, folder):
    for run_id, value in ((ODD, 1.0), ("007", 2.0), (ODD, 3.0)):
        in_spark(write_results, run(run_id, value), "table:results")
    assert (folder / "warehouse/results/_delta_log").is_dir()
    assert estimates(in_spark(read_results, "table:results")) == {"007": [2.0, 2.0], ODD: [3.0, 3.0]}


def test_four_writers_of_a_new_remote_delta_table_lose_no_run(in_spark, folder):
    in_spark(write_together, f"{REMOTE}/delta", "delta", 4)
    assert estimates(read_results(folder / "mounted/delta")) == {f"r{i}": [i, i] for i in range(4)}


def test_parquet_on_s3_takes_writers_at_once_and_a_rerun(in_spark, server, tmp_path):
    target = f"{BUCKET}/my results"
    in_spark(write_together, target, "parquet", 3)
    in_spark(write_results, run("r1", 7.0), target)
    expected = {"r0": [0, 0], "r1": [7, 7], "r2": [2, 2]}
    assert estimates(in_spark(read_results, target)) == expected
    assert estimates(pd.read_parquet(server.download("my results", tmp_path))) == expected
    assert not server.files("my results/_spare")


def write_as_the_first_release(target):
    rows = distribute(active_session(), run(ODD).append_column("run_key", [[key_of(ODD)] * 2])).coalesce(1)
    rows.write.partitionBy("run_key").parquet(target)


def key_of(run_id):
    return "r" + hashlib.sha256(run_id.encode()).hexdigest()[:32]


def test_a_remote_parquet_rerun_replaces_itself_and_outlives_a_killed_writer(in_spark, folder):
    target, on_disk = f"{REMOTE}/reruns", folder / "mounted/reruns"
    with pytest.raises(NoResults):
        in_spark(read_results, target)
    in_spark(write_as_the_first_release, target)
    write_results(run("007", 2.0), on_disk)
    write_results(run(ODD, 2.0), on_disk)
    partition = on_disk / f"run_key={key_of(ODD)}"
    (on_disk / "_spare").mkdir()
    partition.rename(on_disk / "_spare" / partition.name)
    (partition / "_temporary/0").mkdir(parents=True)
    (partition / "_temporary/0/part-00000.parquet").write_bytes(b"PAR1 cut short")
    assert estimates(in_spark(read_results, target)) == {"007": [2.0, 2.0], ODD: [2.0, 2.0]}
    in_spark(write_results, run(ODD, 3.0), target)
    assert estimates(pd.read_parquet(on_disk)) == {"007": [2.0, 2.0], ODD: [3.0, 3.0]}


def test_remote_locations_that_hold_something_else_are_refused(in_spark, folder):
    write_results(run("a"), folder / "mounted/copied")
    assert estimates(in_spark(read_results, f"{REMOTE}/copied")) == {"a": [1.5, 1.5]}
    with pytest.raises(DataError, match="written on a local disk"):
        in_spark(RESULTS.check, f"{REMOTE}/copied")
    with pytest.raises(DataError, match="other than an earlier sample"):
        in_spark(SAMPLE.write, pd.DataFrame({"weight": [1.0]}), f"{REMOTE}/copied")


@pytest.mark.parametrize("format", ["parquet", "delta"])
def test_a_remote_sample_replaces_an_earlier_one_and_is_an_input(in_spark, format):
    target = f"{REMOTE}/sample-{format}"
    in_spark(SAMPLE.write, pd.DataFrame({"weight": [1.0]}), target, format)
    in_spark(SAMPLE.write, pd.DataFrame({"a": ["x"], "weight": [2.0]}), target)
    rows, details = in_spark(read_input, target)
    assert (rows, details["format"]) == ([("x", 2.0)], format)


def test_remote_files_are_detected_through_spark(in_spark, folder):
    (folder / "mounted/a.txt").write_bytes("Title\r\ncittà;y\r\nZürich;1,5\r\n".encode("utf-16"))
    assert in_spark(read_input, f"{REMOTE}/a.txt", ["città", "y"])[0] == [("Zürich", 1.5)]
    pq.write_table(pa.table({"a": [1]}), folder / "mounted/no-ending")
    assert in_spark(read_input, f"{REMOTE}/no-ending")[0] == [(1,)]


def test_files_on_s3_are_read_by_their_own_schemas_and_partitions(in_spark, server):
    moment = datetime(2024, 3, 10, 2, 30)
    files = {
        "city=Z%C3%BCrich/a.parquet": {"a": [0], "t": pa.array([moment], pa.timestamp("ns"))},
        "city=/a.parquet": {"a": [1], "t": pa.array([moment], pa.timestamp("us")), "later": ["x"]},
    }
    for name, columns in files.items():
        pq.write_table(pa.table(columns), f"{s3.BUCKET}/visits/{name}", filesystem=server.client)
    rows, _ = in_spark(read_input, f"{BUCKET}/visits/**/*.parquet")
    assert rows == [(0, moment, None, "Zürich"), (1, moment, "x", None)]


@pytest.mark.parametrize("name", ["", "/*", "/*/*.parquet", "/region=eu/part-*"])
def test_a_remote_delta_table_is_never_read_as_plain_files(in_spark, folder, name):
    deltalake.write_deltalake(folder / "mounted/lake/region=eu", pa.table({"a": [1]}), mode="overwrite")
    with pytest.raises(DataError, match=r"Delta table \S+/lake/region=eu,"):
        in_spark(read_input, f"{REMOTE}/lake{name}")


def replace_effects(target, format):
    EFFECTS.write([pa.table({"id": [9], "effect": [1.0]})], target, format, spark=active_session())
    EFFECTS.write(active_session().range(0, 2, 1, 2).selectExpr("id", "2d AS effect"), target)
    return EFFECTS.check(target), read_input(target)[0]


@pytest.mark.parametrize(
    ("target", "format"), [(f"{BUCKET}/who/effects", "parquet"), ("table:effects", "delta")]
)
def test_remote_effects_replace_earlier_ones(in_spark, server, target, format):
    assert in_spark(replace_effects, target, format) == (format, [(0, 2.0), (1, 2.0)])
    assert all(name.startswith("who/effects/") for name in server.files("who"))


def write_effects(target, format, effect, expected_rows=2):
    rows = active_session().range(0, 2, 1, 2).selectExpr("id", f"cast({effect} AS double) AS effect")
    EFFECTS.write(rows, target, format, expected_rows=expected_rows)


def write_effects_together(target):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda effect: write_effects(target, "delta", effect), range(4)))
    return read_input(target)[0]


@pytest.mark.parametrize("target", [f"{REMOTE}/crowded", "{}/crowded"])
def test_four_writers_of_new_delta_effects_leave_the_rows_of_one(in_spark, folder, target):
    assert in_spark(write_effects_together, target.format(folder)) in [[(0, i), (1, i)] for i in range(4)]


def test_effects_on_s3_appear_whole_and_replace_only_our_files(in_spark, server):
    target = f"{BUCKET}/whole/effects"
    with server.client.open_output_stream(f"{s3.BUCKET}/whole/effects/_notes.txt") as stream:
        stream.write(b"mine")
    for effect in (1, 2):
        before = server.files("whole")
        with pytest.raises(DataError, match="lost"):
            in_spark(write_effects, target, None, "if(id = 1, raise_error('lost'), 9)")
        with pytest.raises(DataError, match="changed during the run"):
            in_spark(write_effects, target, None, 9, 3)
        assert server.files("whole") == before
        in_spark(write_effects, target, None, effect)
        assert in_spark(read_input, target)[0] == [(0, effect), (1, effect)]
        assert "whole/effects/_notes.txt" in server.files("whole")
    with pytest.raises(DataError, match="other than an earlier table of effects"):
        in_spark(write_effects, f"{BUCKET}/whole", None, 9)
    with pytest.raises(DataError, match="inside the table"):
        in_spark(RESULTS.check, f"{target}/a/results")


def swap_until_the_second_rename(target):
    rename = swapping._rename

    def fail_for_the_new_table(spark, source, destination):
        if ".new_" in source.uri:
            raise OSError("lost")
        return rename(spark, source, destination)

    with mock.patch.object(swapping, "_rename", fail_for_the_new_table):
        write_effects(target, None, 2)


def test_a_remote_swap_that_fails_puts_the_old_table_back(in_spark):
    in_spark(write_effects, target := f"{REMOTE}/put back", None, 1)
    with pytest.raises(DataError, match="lost"):
        in_spark(swap_until_the_second_rename, target)
    assert in_spark(read_input, target)[0] == [(0, 1), (1, 1)]


@pytest.mark.parametrize("format", ["parquet", "delta"])
def test_nothing_is_written_inside_a_remote_results_table(in_spark, format):
    in_spark(write_results, run("a"), target := f"{REMOTE}/outer-{format}", format)
    with pytest.raises(DataError, match="inside the table"):
        in_spark(SAMPLE.check, f"{target}/sample")


def sql(statement):
    active_session().sql(statement)


def test_deletion_vectors_need_the_connector_only_once_a_row_is_deleted(in_spark, folder):
    path, rows = folder / "vectors", "SELECT id, id % 2 AS a, id % 7 AS y FROM range(0, 200, 1, 1)"
    enabled = "TBLPROPERTIES (delta.enableDeletionVectors = true)"
    in_spark(sql, f"CREATE TABLE delta.`{path}` USING delta {enabled} AS {rows}")
    embedded = partial(estimate, path, exposure="a", outcome="y", learner="glm", engine="embedded")
    assert embedded().to_pandas().n_rows[0] == 200
    in_spark(sql, f"DELETE FROM delta.`{path}` WHERE id = 5")
    with pytest.raises(SurvtmleError, match=r"deletionVectors.*Delta connector"):
        embedded()


@pytest.mark.parametrize("action", [read_input, read_results])
@pytest.mark.parametrize("uri", [f"{REMOTE}/absent?sig=hunter2", "nosuchscheme://key:hunter2@bucket/t"])
def test_a_credential_in_a_uri_reaches_no_message(in_spark, action, uri):
    with pytest.raises(SurvtmleError, match=r"\*\*\*") as refusal:
        in_spark(action, uri)
    assert "hunter2" not in f"{refusal.value} {refusal.value.__cause__}"


def rerun_until_killed(*targets):
    """Returns the JVM's process id, once each table holds the run."""

    def rerun(target):
        with contextlib.suppress(Exception):
            for value in itertools.count(1):
                write_results(run("busy", value), target)

    for target, format in targets:
        write_results(run("busy", 0), target, format)
        threading.Thread(target=rerun, args=[target], daemon=True).start()
    return active_session()._jvm.ProcessHandle.current().pid()


def test_spark_killed_in_a_rerun_leaves_the_old_rows_or_the_new(in_spark, server, folder, tmp_path):
    """The last test of this file, as it ends the JVM."""
    on_disk = folder / "mounted/killed"
    write_results(run("earlier"), on_disk, "delta")
    jvm = psutil.Process(
        in_spark(rerun_until_killed, (f"{REMOTE}/killed", "delta"), (f"{BUCKET}/killed", None))
    )

    def delta_has_not_committed():
        log = "".join(commit.read_text() for commit in on_disk.glob("_delta_log/*.json"))
        return any(file.name not in log for file in on_disk.glob("part-*"))

    def partition_is_empty():
        return not any(name.endswith(".parquet") for name in server.files(f"killed/run_key={key_of('busy')}"))

    def freeze_when(is_midway):
        """A frozen writer leaves behind what one killed at that point would."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            if is_midway():
                jvm.suspend()
                time.sleep(0.2)  # for a request that is on its way
                if is_midway():
                    return
                jvm.resume()
            time.sleep(0.02)
        pytest.fail("The writer was never caught midway.")

    def assert_whole(table, **others):
        found = estimates(read_results(table))
        assert found == others | {"busy": [found["busy"][0]] * 2}

    try:
        freeze_when(partition_is_empty)
        assert_whole(server.download("killed", tmp_path))
        jvm.resume()
        freeze_when(delta_has_not_committed)
    finally:
        jvm.kill()
    assert_whole(on_disk, earlier=[1.5, 1.5])
    assert_whole(server.download("killed", tmp_path / "after"))
    write_results(run("busy", -1.0), on_disk)
    assert estimates(read_results(on_disk)) == {"earlier": [1.5, 1.5], "busy": [-1.0, -1.0]}
