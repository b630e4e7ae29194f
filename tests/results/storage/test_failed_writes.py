"""Whole runs whose last step cannot be done."""

import errno
import json
import os
from pathlib import Path

import deltalake
import pandas as pd
import pytest

from survtmle_spark import DataError, SettingsError, draw_sample, estimate
from survtmle_spark.cli import main
from survtmle_spark.engines.embedded.source import EmbeddedSource
from survtmle_spark.results.storage import checks, outputs
from tests.tables import confounded

pytestmark = pytest.mark.once
TABLE = confounded(400)
QUESTION = {"exposure": "a", "outcome": "y", "covariates": "w", "learner": "glm", "id": "key"}
FLAGS = [f"--{name}={value}" for name, value in QUESTION.items()]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module in (checks, outputs):
        monkeypatch.setattr(module, "active_session", lambda: None)


@pytest.fixture
def full_disk(monkeypatch):
    def in_python(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def in_deltalake(*_, **__):
        raise deltalake.exceptions.DeltaError("Generic error\nNo space left on device (os error 28)")

    monkeypatch.setattr(os, "fsync", in_python)
    monkeypatch.setattr(deltalake, "write_deltalake", in_deltalake)


@pytest.mark.parametrize(
    "more", [{"output": "t"}, {"output": "t", "format": "delta"}, {"effects_output": "t"}]
)
def test_a_full_disk_is_named_and_the_estimate_is_kept(full_disk, more):
    with pytest.raises(DataError, match=r"disk filled up while writing .*No space left") as failure:
        estimate(TABLE, **QUESTION, **more)
    assert "Spark" not in str(failure.value) and not any(map(Path.is_file, Path().rglob("*")))
    assert failure.value.result.to_pandas().estimate[0] == estimate(TABLE, **QUESTION).to_pandas().estimate[0]


def test_the_command_line_shows_the_estimate_that_it_could_not_store(full_disk, capsys):
    TABLE.to_parquet("table.parquet")
    with pytest.raises(SystemExit, match="2"):
        main(["run", *FLAGS, "--input=table.parquet", "--engine=embedded", "--output=t", "--json"])
    printed = capsys.readouterr()
    assert json.loads(printed.out)[0]["n_rows"] == 400 and "disk filled up" in printed.err


def test_effects_of_a_table_that_changed_do_not_replace_the_old_ones(monkeypatch):
    table = TABLE.assign(y=TABLE.y.mask(TABLE.index < 10), times=(TABLE.index % 3))
    settings = QUESTION | {"frequency": "times", "effects_output": "effects"}
    estimate(table, **settings)
    each_row = EmbeddedSource.each_row
    monkeypatch.setattr(EmbeddedSource, "each_row", lambda *given: (rows[1:] for rows in each_row(*given)))
    with pytest.raises(DataError, match="had 390 eligible rows, and now has 389"):
        estimate(table, **settings)
    assert len(pd.read_parquet("effects")) == 390


def test_every_output_of_a_run_is_checked(tmp_path):
    TABLE.to_parquet("table.parquet")
    with pytest.raises(SettingsError, match=r"`report` .* overlaps `output`"):
        estimate(TABLE, **QUESTION, output="res", report="res/report.html")
    with pytest.raises(SettingsError, match="overlaps the input"):
        draw_sample("*.parquet", **QUESTION, engine="embedded", output="sample.parquet")
    assert [path.name for path in tmp_path.iterdir()] == ["table.parquet"]
