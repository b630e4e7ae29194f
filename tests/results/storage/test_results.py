import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timezone

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from survtmle_spark.errors import DataError, SettingsError, SurvtmleError
from survtmle_spark.results.storage import outputs
from survtmle_spark.results.storage.results import (
    RESULTS,
    SCHEMA,
    NoResults,
    read_results,
    to_frame,
    write_results,
)
from tests.results.storage.runs import ODD_RUN_IDS, estimates, run

both_formats = pytest.mark.parametrize("format", ["parquet", "delta"])


@pytest.fixture(autouse=True)
def no_session(monkeypatch):
    """As for a pandas user, whichever tests ran before."""
    monkeypatch.setattr(outputs, "active_session", lambda: None)


def test_format_1_stays_readable(tmp_path):
    columns = {
        "run_id": ("r", pa.string()),
        "estimand": ("ate", pa.string()),
        "exposure": ("a", pa.string()),
        "outcome": ("y", pa.string()),
        "subgroup": (None, pa.string()),
        "created_at": (datetime(2026, 1, 1, tzinfo=timezone.utc), pa.timestamp("us", "UTC")),
        "estimate": (1.0, pa.float64()),
        "std_error": (0.5, pa.float64()),
        "ci_lower": (0.02, pa.float64()),
        "ci_upper": (1.98, pa.float64()),
        "level": (0.95, pa.float64()),
        "p_value": (0.0455, pa.float64()),
        "n_rows": (1000, pa.int64()),
        "n_excluded": (1, pa.int64()),
        "n_sampled": (100, pa.int64()),
        "seed": (7, pa.int64()),
        "converged": (True, pa.bool_()),
        "warnings": (["w"], pa.list_(pa.string())),
        "details": ("{}", pa.string()),
        "format_version": (1, pa.int32()),
    }
    stored = pa.table({name: pa.array([value], kind) for name, (value, kind) in columns.items()})
    pq.write_table(stored, tmp_path / "run-454349e422f05297191ead13e21d3db5.parquet")
    assert stored.schema == SCHEMA
    assert read_results(tmp_path).to_dict("records") == [
        {name: value for name, (value, _) in columns.items()}
    ]
    write_results(run("r", 2.0), tmp_path)
    assert estimates(read_results(tmp_path)) == {"r": [2.0, 2.0]}


@both_formats
def test_rows_come_back_as_written(tmp_path, format):
    write_results(run("a"), tmp_path / "new" / "results", format)
    pd.testing.assert_frame_equal(read_results(tmp_path / "new" / "results"), to_frame(run("a")))


@both_formats
def test_a_rerun_replaces_only_its_own_rows_whatever_its_id(tmp_path, format):
    target = tmp_path / "results"
    expected = {}
    for estimate in (1.0, 2.0):
        for run_id in ODD_RUN_IDS:
            write_results(run(run_id, estimate), target, format if not expected else None)
            expected[run_id] = [estimate, estimate]
            assert estimates(read_results(target)) == expected
    assert RESULTS.check(target) == format
    assert list(tmp_path.iterdir()) == [target]


def test_runs_are_ordered_by_the_date_that_they_stand_for(tmp_path):
    write_results(run("a, undated"), tmp_path)
    for run_id, day in {"b": 21, "c": 23, "d": 22}.items():
        write_results(run(run_id, details=f'{{"settings": {{"as_of": "2025-01-{day}"}}}}'), tmp_path)
    assert list(read_results(tmp_path).run_id[::2]) == ["b", "d", "c", "a, undated"]


def test_plain_readers_see_one_parquet_table(tmp_path):
    write_results(run("007"), tmp_path)
    write_results(run("b"), tmp_path)
    frame = pd.read_parquet(tmp_path)
    assert list(frame.columns) == SCHEMA.names
    assert sorted(frame["run_id"]) == ["007", "007", "b", "b"]


@both_formats
def test_eight_concurrent_writers_lose_no_run(tmp_path, format):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda i: write_results(run(f"r{i}", i), tmp_path / "t", format), range(8)))
    assert estimates(read_results(tmp_path / "t")) == {f"r{i}": [i, i] for i in range(8)}


@both_formats
def test_concurrent_writers_of_one_run_leave_one_copy(tmp_path, format):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: write_results(run("same", i), tmp_path / "t", format), range(4)))
    assert estimates(read_results(tmp_path / "t"))["same"] in [[i, i] for i in range(4)]


@pytest.mark.once
@both_formats
def test_a_killed_writer_leaves_every_run_whole(tmp_path, format):
    write_results(run("earlier"), tmp_path, format)
    script = (
        "import itertools, sys\n"
        "from survtmle_spark.results.storage.results import write_results\n"
        "from tests.results.storage.runs import run\n"
        "for i in itertools.count():\n"
        "    write_results(run('busy', i), sys.argv[1])\n"
        "    print('pyspark' in sys.modules, flush=True)\n"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], stdout=subprocess.PIPE) as writer:
        try:
            assert writer.stdout.readline() == b"False\n"
            for _ in range(20):  # a frozen writer leaves on disk what one killed at that point would
                writer.send_signal(signal.SIGSTOP)
                os.waitpid(writer.pid, os.WUNTRACED)
                found = estimates(read_results(tmp_path))
                assert found == {"earlier": [1.5, 1.5], "busy": [found["busy"][0]] * 2}
                writer.send_signal(signal.SIGCONT)
                read_results(tmp_path)
        finally:
            writer.kill()
    write_results(run("busy", -1.0), tmp_path)
    assert estimates(read_results(tmp_path)) == {"earlier": [1.5, 1.5], "busy": [-1.0, -1.0]}


@both_formats
def test_a_later_format_is_refused(tmp_path, format):
    write_results(run("future", format_version=2), tmp_path, format)
    for action in (read_results, RESULTS.check, lambda target: write_results(run("a"), target)):
        with pytest.raises(DataError, match=r"format version 2.*Upgrade"):
            action(tmp_path)


def test_no_table_is_told_from_a_wrong_one(tmp_path):
    for target in (tmp_path, tmp_path / "absent"):
        with pytest.raises(NoResults):
            read_results(target)
        assert RESULTS.check(target) == "parquet"
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["parquet folder", "parquet file", "delta", "text"])
def test_another_table_is_refused_and_left_alone(tmp_path, kind):
    import deltalake

    theirs, target = pa.table({"customer": [1]}), tmp_path / "theirs"
    if kind == "delta":
        deltalake.write_deltalake(target, theirs)
    elif kind == "parquet file":
        pq.write_table(theirs, target)
    else:
        target.mkdir()
        pq.write_table(theirs, target / "a.parquet") if kind != "text" else (target / "notes").write_text("x")
    before = sorted(tmp_path.rglob("*"))
    for action in (RESULTS.check, read_results, lambda target: write_results(run("a"), target)):
        with pytest.raises(DataError, match="results table") as refusal:
            action(target)
        assert not isinstance(refusal.value, NoResults)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_folder_above_results_tables_takes_no_runs(tmp_path):
    write_results(run("a"), tmp_path / "2023")
    with pytest.raises(DataError, match="another table's file"):
        write_results(run("a"), tmp_path)


def test_targets_that_cannot_be_written_are_refused_early(tmp_path, monkeypatch):
    write_results(run("a"), tmp_path / "results")
    (tmp_path / "file").write_text("x")
    refusals = {
        (tmp_path / "results", "delta"): "is a parquet table",
        (tmp_path / "new", "parquett"): "Did you mean 'parquet'",
        (tmp_path / "file" / "results", None): "is a file",
        (tmp_path / "results.csv", None): "Parquet or Delta",
        ("table:results", None): "no session is running",
        ("table:a..b", None): "not a table's name",
        (tmp_path / "a[1]", "delta"): "cannot open a path with",
        ("", None): "empty",
    }
    for (target, format), message in refusals.items():
        with pytest.raises(SurvtmleError, match=message):
            RESULTS.check(target, format)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(SurvtmleError, match=r"survtmle-spark\[delta\]"):
        RESULTS.check(tmp_path / "new", "delta")


def test_one_run_is_written_at_a_time(tmp_path):
    with pytest.raises(SettingsError, match="one `run_id` at a time"):
        write_results(pa.concat_tables([run("a"), run("b")]), tmp_path)
