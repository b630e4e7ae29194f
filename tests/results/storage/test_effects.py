import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import deltalake
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from survtmle_spark.errors import DataError
from survtmle_spark.io import swapping
from survtmle_spark.results.storage import outputs, replacing
from survtmle_spark.results.storage.results import write_results
from survtmle_spark.results.storage.whole_tables import EFFECTS, SAMPLE
from tests.results.storage.runs import run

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
    EFFECTS.write([pa.table({"shop": ["x"], "day": [1], "effect": [1.0]})], target, format)
    assert EFFECTS.check(target) == format
    EFFECTS.write(batches(2.0), target)
    assert read(target) == {"id": list(range(6)), "effect": [2.0] * 6}
    assert list(tmp_path.iterdir()) == [target] and not list(tmp_path.rglob("*.new_*"))


def test_batches_are_written_as_they_come(tmp_path):
    rows, held = 2**18, []

    def many():
        for _ in range(64):
            held.append(pa.total_allocated_bytes())
            yield pa.table({"id": pa.repeat(1, rows), "effect": pa.repeat(0.5, rows)})

    EFFECTS.write(many(), tmp_path / "effects")
    assert pq.read_metadata(tmp_path / "effects").num_rows == 64 * rows
    assert max(held) - held[0] < 16 * 64 * rows / 4


@both_formats
def test_the_executors_write_a_frame_in_place_of_batches_and_back(spark, tmp_path, format, monkeypatch):
    target = tmp_path / "my effects"
    EFFECTS.write(batches(1.0), target, format)
    for effect in (2.0, 3.0):
        EFFECTS.write(spark.range(0, 4, 1, 2).selectExpr("id AS `a.b`", f"{effect}d AS effect"), target)
        assert read(target) == {"a.b": [0, 1, 2, 3], "effect": [effect] * 4}
    (target / ".notes").write_text("not ours")
    monkeypatch.setattr(swapping, "_exchange", lambda *_: False)  # as on Windows or a network disk
    EFFECTS.write(batches(4.0, 1), target)
    assert read(target) == {"id": [0, 1], "effect": [4.0] * 2}
    assert list(tmp_path.iterdir()) == [target] and (target / ".notes").exists()


def test_a_catalog_table_takes_a_frame_or_batches_and_outlives_a_failure(spark, monkeypatch):
    monkeypatch.setattr(replacing, "_CHUNK_ROWS", 2)
    EFFECTS.write(spark.range(0, 1, 1, 1).selectExpr("id", "1d AS effect"), "table:io_effects")
    EFFECTS.write(batches(2.0, 2), "table:io_effects", spark=spark)
    failing = spark.range(0, 1, 1, 1).selectExpr("id", "cast(raise_error('lost') AS double) AS effect")
    with pytest.raises(Exception, match="lost"):
        EFFECTS.write(failing, "table:io_effects")
    with pytest.raises(DataError, match="changed during the run"):
        EFFECTS.write(batches(3.0, 1), "table:io_effects", spark=spark, expected_rows=3)
    assert sorted(map(tuple, spark.table("io_effects").collect())) == [(at, 2.0) for at in range(4)]
    assert [row.tableName for row in spark.sql("SHOW TABLES LIKE 'io_effects*'").collect()] == ["io_effects"]
    assert EFFECTS.check("table:io_effects", spark=spark) == "parquet"


@pytest.mark.once
def test_a_killed_writer_leaves_the_old_effects_whole(tmp_path):
    script = (
        "import os, sys, pyarrow as pa\n"
        "from survtmle_spark.results.storage.whole_tables import EFFECTS\n"
        "def batches():\n"
        "    yield from [pa.table({'id': pa.repeat(1, 2**20), 'effect': pa.repeat(9.0, 2**20)})] * 3\n"
        "    os.kill(os.getpid(), 9)\n"
        "EFFECTS.write(batches(), sys.argv[1])\n"
    )
    for format in ("parquet", "delta"):
        target = tmp_path / format
        EFFECTS.write(batches(1.0), target, format)
        assert subprocess.run([sys.executable, "-c", script, target]).returncode == -signal.SIGKILL
        assert read(target) == {"id": list(range(6)), "effect": [1.0] * 6}
        EFFECTS.write(batches(2.0), target)
        assert read(target)["effect"] == [2.0] * 6


@both_formats
def test_only_effects_are_replaced(tmp_path, format):
    theirs = pa.table({"id": [1], "effect": [0.5]})
    (
        pq.write_table(theirs, tmp_path / "t")
        if format == "parquet"
        else deltalake.write_deltalake(tmp_path / "t", theirs)
    )
    SAMPLE.write(pd.DataFrame({"weight": [1.0]}), tmp_path / "sample", format)
    for name in ("t", "sample"):
        with pytest.raises(DataError, match=r"other than an earlier table of effects.*`effects_output`"):
            EFFECTS.write(batches(1.0), tmp_path / name)
    assert read(tmp_path / "t") == theirs.to_pydict()
    EFFECTS.write(batches(1.0), tmp_path / "effects", format)
    with pytest.raises(DataError, match="other than an earlier sample"):
        SAMPLE.check(tmp_path / "effects")


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@both_formats
@pytest.mark.parametrize("kind", [EFFECTS, SAMPLE], ids=["effects", "sample"])
@pytest.mark.parametrize("earlier", [["2023/e", "2024/e"], ["2023/e"], ["2023", "2024"], ["2023"]], ids=str)
def test_a_folder_above_earlier_tables_is_not_taken_for_one(tmp_path, format, kind, earlier):
    for name in earlier:
        kind.write(batches(1.0), tmp_path / f"{name}.parquet", format)
    (tmp_path / "_notes.txt").write_text("mine")
    before = files_in(tmp_path)
    with pytest.raises(DataError, match="other than an earlier"):
        kind.write(batches(2.0), tmp_path)
    assert files_in(tmp_path) == before


def as_spark_would(folder, write="a", parts=2):
    for part in range(parts):
        EFFECTS.write(batches(1.0), folder.parent / "one")
        folder.mkdir(exist_ok=True)
        (folder.parent / "one").rename(folder / f"part-{part:05}-{write}-c000.snappy.parquet")


@pytest.mark.parametrize("atomic", [True, False])
def test_a_swap_deletes_the_old_table_and_nothing_else(tmp_path, monkeypatch, atomic):
    target, mine = tmp_path / "effects", ["_notes.txt", ".git/HEAD", "_old/e.parquet", "drafts/.keep"]
    as_spark_would(target)
    for name in [*mine, "_SUCCESS", "._SUCCESS.crc"]:
        (target / name).parent.mkdir(exist_ok=True)
        (target / name).write_text("text")
    if not atomic:
        monkeypatch.setattr(swapping, "_exchange", lambda *_: False)
    EFFECTS.write(batches(2.0), target)
    assert set(map(str, files_in(target))) == {*mine, "effects.parquet"}
    assert read(target)["effect"] == [2.0] * 6 and list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize("other", ["part-00000-b-c000.snappy.parquet", "z.parquet"])
def test_a_file_that_was_added_to_a_table_is_not_deleted_with_it(tmp_path, monkeypatch, other):
    monkeypatch.setattr(outputs, "_ENOUGH_FILES", 2)
    as_spark_would(target := tmp_path / "effects")
    before = files_in(target)

    def adding_a_file():
        yield from batches(2.0)
        (target / other).write_bytes(next(iter(before.values())))

    with pytest.raises(DataError, match="other than an earlier"):
        EFFECTS.write(adding_a_file(), target)
    assert set(files_in(target)) == {*before, Path(other)}


@pytest.mark.parametrize(("format", "locks"), [("parquet", True), ("delta", True), ("delta", False)])
def test_concurrent_writers_leave_the_rows_of_one(tmp_path, monkeypatch, format, locks):
    if not locks:
        monkeypatch.setitem(sys.modules, "fcntl", None)
    together = threading.Barrier(4)

    def rows(effect):
        yield from batches(effect)
        together.wait(timeout=60)

    (tmp_path / "kept").mkdir()
    (tmp_path / "kept/.gitkeep").touch()
    for target in (tmp_path / "new", tmp_path / "new", tmp_path / "kept"):
        with ThreadPoolExecutor(4) as pool:
            list(
                pool.map(
                    partial(EFFECTS.write, target=target, format=format), map(rows, [1.0, 2.0, 3.0, 4.0])
                )
            )
        found = read(target)
        assert found["id"] == list(range(6)) and len(set(found["effect"])) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["kept", "new"]


@pytest.mark.parametrize("exists", [False, True], ids=["new path", "empty folder"])
@pytest.mark.parametrize("kind", ["effects", "results"])
def test_a_new_delta_table_does_not_appear_before_its_rows(tmp_path, monkeypatch, exists, kind):
    target, create, seen = tmp_path / "t", deltalake.DeltaTable.create, []
    if exists:
        target.mkdir(0o750)

    def create_and_look(*arguments, **options):
        create(*arguments, **options)
        seen.append(files_in(target))  # what a kill at this moment would leave

    monkeypatch.setattr(deltalake.DeltaTable, "create", create_and_look)
    EFFECTS.write(batches(1.0, 1), target, "delta") if kind == "effects" else write_results(
        run("a"), target, "delta"
    )
    assert seen == [{}] and pq.read_table(deltalake.DeltaTable(target).file_uris()).num_rows == 2
    assert not exists or target.stat().st_mode & 0o777 == 0o750


@both_formats
def test_another_number_of_rows_than_was_counted_keeps_the_old_table(tmp_path, format):
    target = tmp_path / "effects"
    with pytest.raises(DataError, match="changed during the run"):
        EFFECTS.write(batches(1.0), target, format, expected_rows=5)
    assert not any(tmp_path.iterdir())
    EFFECTS.write(batches(1.0), target, format, expected_rows=6)
    before = files_in(tmp_path)
    with pytest.raises(DataError, match="had 7 eligible rows, and now has 6"):
        EFFECTS.write(batches(2.0), target, expected_rows=7)
    assert files_in(tmp_path) == before


def test_a_folder_that_spark_could_not_swap_is_refused_early(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(DataError, match="Name a folder in it"):
        EFFECTS.check(".", spark=spark)
