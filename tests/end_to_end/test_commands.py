"""The command line, in this process and on the tests' own Spark session."""

import json

import pandas as pd
import pytest

from survtmle_spark import read_results
from survtmle_spark.cli import main
from tests.tables import assert_near, assert_same, confounded, details_of, row_of

TABLE = confounded()
QUESTION = ["--exposure", "a", "--outcome", "y", "--covariates", "w,region", "--learner", "glm"]


@pytest.fixture
def flags(spark, tmp_path):
    TABLE.to_parquet(tmp_path / "table.parquet")
    places = ["--input", str(tmp_path / "table.parquet"), "--output", str(tmp_path / "out")]
    return [*places, *QUESTION, "--id", "key", "--n", "800"]


def test_run_prints_json_and_stores_the_same_rows(flags, tmp_path, capsys):
    main(["run", *flags, "--json", "--run-id", "007"])
    printed = capsys.readouterr()
    (row,) = json.loads(printed.out)
    assert (row["run_id"], row["subgroup"], row["warnings"]) == ("007", None, [])
    assert_same(row, row_of(TABLE, id="key", n=800))
    assert_same(read_results(tmp_path / "out"), row)
    assert "Drawing rows" in printed.err


def test_sample_prints_json_and_stores_the_same_rows(flags, tmp_path, capsys):
    main(["sample", *flags, "--design", "uniform", "--json"])
    printed, stored = pd.DataFrame(json.loads(capsys.readouterr().out)), pd.read_parquet(tmp_path / "out")
    assert sorted(printed["key"]) == sorted(stored["key"])
    assert len(stored) == 800
    assert stored["weight"].sum() == pytest.approx(len(TABLE))


@pytest.mark.once
def test_a_reused_design_takes_no_pilot(flags, tmp_path):
    for run_id in ("first", "second"):
        main(["run", *flags, "--design", "reuse", "--run-id", run_id])
    first, second = (details_of(row)["design"] for _, row in read_results(tmp_path / "out").iterrows())
    assert (first["kind"], first["pilot_n"]) == ("optimal", 1_000)
    assert (second["kind"], second["pilot_n"], second["reused_from"]) == ("reuse", 0, "first")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--by", "regoin"], "Did you mean 'region'?"),
        pytest.param(["--where", "a = 0"], "one arm is empty", marks=pytest.mark.once),
    ],
)
def test_a_mistake_ends_with_status_2_and_writes_nothing(flags, tmp_path, capsys, more, message):
    with pytest.raises(SystemExit) as stop:
        main(["run", *flags, *more, "--json", "--report", str(tmp_path / "report.html")])
    printed = capsys.readouterr()
    assert (stop.value.code, printed.out) == (2, "")
    assert message in printed.err
    assert "Traceback" not in printed.err
    assert [each.name for each in tmp_path.iterdir()] == ["table.parquet"]


@pytest.mark.slow
def test_the_demo_on_the_flights_of_2013(spark, tmp_path):
    main(["demo", "--output", str(tmp_path)])
    ((_, row),) = read_results(tmp_path / "results").iterrows()
    assert (row["estimand"], row["n_rows"], row["n_excluded"], row["n_sampled"]) == (
        "npvi",
        327_346,
        9_430,
        20_000,
    )
    assert_near(row, 1.0586, std_error_below=0.01)  # from LightGBM on all rows
    assert (tmp_path / "report.html").stat().st_size
