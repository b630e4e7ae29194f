import os
from pathlib import Path

import pytest

from survtmle_spark.errors import DataError, SurvtmleError
from survtmle_spark.report.page import REPORT, check_report, write_report
from tests.report.runs import run


def test_checking_creates_nothing_and_writing_makes_the_folders(tmp_path):
    path = tmp_path / "new/folder/report.html"
    check_report(str(path))
    assert not list(tmp_path.iterdir())

    write_report(run().assign(outcome="売上"), str(path))

    assert list(path.parent.iterdir()) == [path]
    assert "売上" in path.read_text(encoding="utf-8")
    check_report(str(path))


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        (".", "is a folder"),
        ("new/", "is a folder"),
        ("s3://bucket/report.html", "on the driver's disk"),
        ("table:reports", "on the driver's disk"),
        ("data.csv", "is not HTML"),
        ("data.html", "is not HTML"),
        ("data.csv/report.html", "is not a folder"),
        ("x" * 300 + ".html", "too long"),
    ],
    ids=lambda value: value[:24],
)
def test_refused_paths(path, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("data.csv", "data.html"):
        Path(name).write_text("a,b\n1,2\n")

    with pytest.raises(SurvtmleError, match=cause):
        check_report(path)
    with pytest.raises(SurvtmleError, match=cause):
        write_report(run(), path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["a,b\n1,2\n"] * 2


def test_a_folder_without_permission(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path) != tmp_path)  # root may write anywhere
    with pytest.raises(SurvtmleError, match="permission"):
        check_report(str(tmp_path / "new/report.html"))


def test_a_failed_write_leaves_the_old_report(tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("<html>old")

    def fill_the_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", fill_the_disk)
    with pytest.raises(DataError, match="No space left"):
        REPORT.write(path, "<html>new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["<html>old"]
