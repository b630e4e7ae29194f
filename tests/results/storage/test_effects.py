import signal
import subprocess
import sys

import deltalake
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from survtmle_spark.errors import DataError, SettingsError
from survtmle_spark.io import swapping
from survtmle_spark.results.storage import outputs, replacing
from survtmle_spark.results.storage.effects import check_effects_output, write_effects
from survtmle_spark.results.storage.samples import check_sample_output, write_sample

both_formats = pytest.mark.parametrize("format", ["parquet", "delta"])


@pytest.fixture(autouse=True)
def no_session(monkeypatch):
    monkeypatch.setattr(outputs, "active_session", lambda: None)


def batches(effect, count=3):
    return (
        pa.RecordBatch.from_pydict({"id": [2 * at, 2 * at + 1], "effect": [effect] * 2})
        for at in range(count)
    )


def read(path):
    table = deltalake.DeltaTable(path) if (path / "_delta_log").exists() else None
    found = pq.read_table(table.file_uris() if table else path)
    assert table is None or [field.name for field in table.schema().fields] == found.column_names
    return found.sort_by(found.column_names[0]).to_pydict()


@both_formats
@pytest.mark.parametrize("exists", [False, True], ids=["new path", "empty folder"])
def test_batches_replace_earlier_effects_whatever_their_id(tmp_path, format, exists):
    target = tmp_path / "effects"
    if exists:
        target.mkdir()
    write_effects([pa.table({"shop": ["x"], "day": [1], "effect": [1.0]})], target, format)
    assert check_effects_output(target) == format
    write_effects(batches(2.0), target)
    assert read(target) == {"id": list(range(6)), "effect": [2.0] * 6}
    assert list(tmp_path.iterdir()) == [target] and not list(tmp_path.rglob("*.new_*"))


def test_batches_are_written_as_they_come(tmp_path):
    rows, held = 2**18, []

    def many():
        for _ in range(64):
            held.append(pa.total_allocated_bytes())
            yield pa.table({"id": pa.repeat(1, rows), "effect": pa.repeat(0.5, rows)})

    write_effects(many(), tmp_path / "effects")
    assert pq.read_metadata(tmp_path / "effects").num_rows == 64 * rows
    assert max(held) - held[0] < 16 * 64 * rows / 4


@both_formats
def test_the_executors_write_a_frame_in_place_of_batches_and_back(spark, tmp_path, format, monkeypatch):
    target = tmp_path / "my effects"
    write_effects(batches(1.0), target, format)
    for effect in (2.0, 3.0):
        write_effects(spark.range(0, 4, 1, 2).selectExpr("id AS `a.b`", f"{effect}d AS effect"), target)
        assert read(target) == {"a.b": [0, 1, 2, 3], "effect": [effect] * 4}
    (target / ".notes").write_text("not ours")
    monkeypatch.setattr(swapping, "_exchange", lambda *_: False)  # as on Windows or a network disk
    write_effects(batches(4.0, 1), target)
    assert read(target) == {"id": [0, 1], "effect": [4.0] * 2}
    assert list(tmp_path.iterdir()) == [target] and (target / ".notes").exists()


def test_a_catalog_table_takes_a_frame_or_batches_and_outlives_a_failure(spark, monkeypatch):
    monkeypatch.setattr(replacing, "_CHUNK_ROWS", 2)
    write_effects(spark.range(0, 1, 1, 1).selectExpr("id", "1d AS effect"), "table:io_effects")
    write_effects(batches(2.0, 2), "table:io_effects", spark=spark)
    failing = spark.range(0, 1, 1, 1).selectExpr("id", "cast(raise_error('lost') AS double) AS effect")
    with pytest.raises(Exception, match="lost"):
        write_effects(failing, "table:io_effects")
    assert sorted(map(tuple, spark.table("io_effects").collect())) == [(at, 2.0) for at in range(4)]
    assert [row.tableName for row in spark.sql("SHOW TABLES LIKE 'io_effects*'").collect()] == ["io_effects"]
    assert check_effects_output("table:io_effects", spark=spark) == "parquet"


@pytest.mark.once
def test_a_killed_writer_leaves_the_old_effects_whole(tmp_path):
    script = (
        "import os, sys, pyarrow as pa\n"
        "from survtmle_spark.results.storage.effects import write_effects\n"
        "def batches():\n"
        "    yield from [pa.table({'id': pa.repeat(1, 2**20), 'effect': pa.repeat(9.0, 2**20)})] * 3\n"
        "    os.kill(os.getpid(), 9)\n"
        "write_effects(batches(), sys.argv[1])\n"
    )
    for format in ("parquet", "delta"):
        target = tmp_path / format
        write_effects(batches(1.0), target, format)
        assert subprocess.run([sys.executable, "-c", script, target]).returncode == -signal.SIGKILL
        assert read(target) == {"id": list(range(6)), "effect": [1.0] * 6}
        write_effects(batches(2.0), target)
        assert read(target)["effect"] == [2.0] * 6


@both_formats
def test_only_effects_are_replaced(tmp_path, format):
    theirs = pa.table({"id": [1], "effect": [0.5]})
    (
        pq.write_table(theirs, tmp_path / "t")
        if format == "parquet"
        else deltalake.write_deltalake(tmp_path / "t", theirs)
    )
    write_sample(pd.DataFrame({"weight": [1.0]}), tmp_path / "sample", format)
    for name in ("t", "sample"):
        with pytest.raises(DataError, match=r"other than an earlier table of effects.*`effects_output`"):
            write_effects(batches(1.0), tmp_path / name)
    assert read(tmp_path / "t") == theirs.to_pydict()
    write_effects(batches(1.0), tmp_path / "effects", format)
    with pytest.raises(DataError, match="other than an earlier sample"):
        check_sample_output(tmp_path / "effects")


@pytest.mark.parametrize(
    ("others", "message"),
    [
        *(
            ({"input": name}, "overlaps the input")
            for name in ("data", "data/*", "*/*/*.parquet", "**/*.parquet")
        ),
        ({"output": "data/effects/runs"}, "overlaps `output`"),
    ],
)
def test_effects_may_not_overlap_the_input_or_the_results(tmp_path, monkeypatch, others, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SettingsError, match=f"`effects_output` .* {message}"):
        check_effects_output("data/effects", **others)


def test_effects_may_lie_beside_the_files_of_a_pattern(tmp_path):
    assert check_effects_output(tmp_path / "effects", input=tmp_path / "*.parquet") == "parquet"


def test_a_folder_that_spark_could_not_swap_is_refused_early(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(DataError, match="Name a folder in it"):
        check_effects_output(".", spark=spark)
