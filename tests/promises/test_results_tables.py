"""The tables that each release wrote can still be read, reported on, added to and replaced."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable

from survtmle_spark import Result, draw_sample, estimate, read_results
from survtmle_spark.cli import main
from tests.promises import cases
from tests.promises.cases import KEYS, NUMBERS, RUNS_0_1, RUNS_0_2, table, wider_table

FIRST, SECOND = (Path(__file__).parent / name for name in ("release_0_1", "release_0_2"))
FORMATS = ["parquet", "delta"]


def copied(stored, folder):
    return (shutil.copytree if stored.is_dir() else shutil.copyfile)(stored, folder / stored.name)


@pytest.mark.parametrize("format", FORMATS)
def test_the_results_of_release_0_1_open_whole(format, tmp_path):
    results = read_results(copied(FIRST / format, tmp_path))
    answers = json.loads((FIRST / "answers.json").read_text())
    assert results.run_id.unique().tolist() == RUNS_0_1
    assert list(results) == pq.read_table(FIRST / "parquet").column_names
    for run, rows in results.groupby("run_id"):
        rows = rows[KEYS + NUMBERS]
        assert rows.astype(object).where(rows.notna(), None).to_numpy().tolist() == answers[run]


@pytest.mark.parametrize("format", FORMATS)
def test_the_results_of_release_0_2_open_whole(format, tmp_path):
    results = read_results(copied(SECOND / format, tmp_path))
    assert sorted(results.run_id.unique()) == sorted(RUNS_0_2)
    for run, rows in results.groupby("run_id"):
        stored = pd.read_parquet(SECOND / "answers.parquet", filters=[("run_id", "=", run)])
        assert rows.to_json(orient="split", index=False, double_precision=15, date_format="iso") == (
            stored.to_json(orient="split", index=False, double_precision=15, date_format="iso")
        )


@pytest.mark.parametrize(
    ("stored", "runs"),
    [(FIRST / "parquet", RUNS_0_1), (SECOND / "answers.parquet", cases.CASES_0_2)],
    ids=["0.1", "0.2"],
)
def test_every_run_has_a_summary(stored, runs):
    for run in runs:
        rows = pq.read_table(stored, filters=[("run_id", "=", run)])
        summary, first = Result(rows).summary(), rows.to_pylist()[0]
        shown = [float(each) for each in re.findall(r"-?\d+\.\d+", summary.replace("−", "-"))]
        assert run in summary and f"{first['n_rows']:,}" in summary
        assert min(abs(each - first["estimate"]) for each in shown) < 0.1 * first["std_error"], run


@pytest.mark.parametrize(
    ("stored", "run", "size"),
    [
        *((FIRST / FORMATS[index % 2], run, "8,000") for index, run in enumerate(RUNS_0_1)),
        *(
            pytest.param(SECOND / FORMATS[index % 2], run, "4,000", marks=pytest.mark.slow)
            for index, run in enumerate(RUNS_0_2)
        ),
    ],
)
def test_a_run_has_a_report(stored, run, size, tmp_path):
    main(["report", str(stored), "--run-id", run, "--report", str(tmp_path / "report.html")])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert run in page and size in page and "data:image" in page


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(
    ("stored", "rows", "questions"),
    [(FIRST, table, cases.CASES_0_1), (SECOND, wider_table, cases.CASES_0_2)],
    ids=["0.1", "0.2"],
)
def test_it_takes_a_new_run_that_reuses_its_design(stored, rows, questions, format, tmp_path):
    copy = copied(stored / format, tmp_path)
    before = read_results(copy)
    result = estimate(rows(), **questions["by, glm"], design="reuse", output=copy, run_id="new")
    after = read_results(copy)
    pd.testing.assert_frame_equal(after[: len(before)], before)
    assert after.run_id[len(before) :].tolist() == ["new"] * len(result.to_pandas())
    assert after.format_version.unique().tolist() == [1]
    new, old = result.details["design"], json.loads(before.details[0])["design"]
    assert (new["reused_from"], new["pilot_n"]) == ("by, glm", 0)
    assert [each["p"] for each in new["strata"]] == pytest.approx([each["p"] for each in old["strata"]])


def rows_of(path, format):
    files = DeltaTable(path).file_uris() if format == "delta" else [path]
    return pd.concat(map(pd.read_parquet, files)).sort_values("key", ignore_index=True)


@pytest.mark.parametrize("format", FORMATS)
def test_a_stored_sample_is_replaced_by_the_same_rows(format, tmp_path):
    stored = SECOND / f"sample_{format}"
    copy = copied(stored, tmp_path)
    draw_sample(wider_table(), **cases.SAMPLE | {"n": 200}, output=copy)
    assert len(rows_of(copy, format)) == 200
    draw_sample(wider_table(), **cases.SAMPLE, output=copy)
    pd.testing.assert_frame_equal(rows_of(copy, format), rows_of(stored, format), rtol=1e-9)


@pytest.mark.parametrize("format", FORMATS)
def test_stored_effects_are_replaced(format, tmp_path):
    stored = SECOND / f"effects_{format}"
    copy = copied(stored, tmp_path)
    estimate(wider_table(), **cases.EFFECTS | {"where": "key < 700"}, effects_output=copy)
    assert len(rows_of(copy, format)) == 700
    estimate(wider_table(), **cases.EFFECTS, effects_output=copy)
    new, old = rows_of(copy, format), rows_of(stored, format)
    pd.testing.assert_frame_equal(new.assign(effect=0.0), old.assign(effect=0.0))
    # The release's effects varied, though its test found no differences. They are now their average.
    assert new.effect.tolist() == pytest.approx([old.effect.mean()] * len(old), abs=0.05)
