import numpy as np
import pandas as pd
import pytest

from survtmle_spark.cli import main
from survtmle_spark.simulation.processes.binary import BINARY_PROCESSES
from survtmle_spark.simulation.processes.catalogue import PROCESSES
from survtmle_spark.simulation.processes.paper import NPVI, PAPER_PROCESSES
from survtmle_spark.simulation.processes.shapes import SHAPE_PROCESSES
from survtmle_spark.simulation.runner import PROGRESS_FILE, saved_records
from survtmle_spark.simulation.statistics import against_oracle, coverage, n_variance, oracle_coverage


def test_the_papers_law_has_the_published_moments():
    table = PAPER_PROCESSES["3"].table(np.random.default_rng(0), 1_000_000)
    effect = table.A**2 * (table.W1 + table.W2) / 6
    assert (table.A**2).mean() == pytest.approx(15.162, abs=4 * (table.A**2).sem())
    assert effect.mean() == pytest.approx(NPVI * 15.162, abs=4 * effect.sem())
    assert table.Y[table.V == "1"].std() == pytest.approx(50, rel=0.01)


def test_quadrature_gives_the_closed_form():
    # The effect is 1 + W1 / 2 + G / 2, and G's index has a mean of 0.22.
    assert BINARY_PROCESSES["nonlinear"].truth("ate") == pytest.approx(1.11)
    assert BINARY_PROCESSES["nonlinear"].truth("ate", "small") == pytest.approx(2)


def test_quadrature_agrees_with_the_tables_that_the_law_makes():
    law = BINARY_PROCESSES["nonlinear"]
    exposed = law.table(np.random.default_rng(0), 1_000_000).query("A == 1")
    effect = 1 + exposed.W1 / 2 + exposed.G.cat.codes / 2
    assert law.truth("att") == pytest.approx(effect.mean(), abs=4 * effect.sem())


def test_the_comparison_with_the_oracle_by_hand():
    same = {"oracle_error": 0.4, "oracle_std_error": 2.0, "std_error": 2.0, "critical_value": 1.96}
    rmse, expected = against_oracle(pd.DataFrame({"error": [0.4, 0.4 + 3.92], **same}))
    assert (rmse, expected.value) == pytest.approx((np.sqrt(1 + 1.96**2 / 2), (0.95 + 0.5) / 2), abs=1e-4)


def test_statistics_by_hand():
    records = pd.DataFrame({"error": [1.0, -1, 3, -3], "std_error": 1.0, "n": 10})
    assert coverage(records).value == 0.5
    assert n_variance(records).value == pytest.approx(10 * 20 / 3)
    assert oracle_coverage(records) == "–"
    assert oracle_coverage(records.assign(oracle_error=[0, 1, 3, 5], oracle_std_error=2.0)) == "0.750"


@pytest.mark.parametrize("name", [*PAPER_PROCESSES, *BINARY_PROCESSES, *SHAPE_PROCESSES])
def test_a_laws_true_models_leave_residuals_that_average_zero(name):
    table = PROCESSES[name].table(np.random.default_rng(0), 100_000)
    true, exposed = PROCESSES[name].true_models(table), table.A != 0
    q = np.where(exposed, true.q1, true.q0)
    for residual, fitted in ((table.Y - q, q), (exposed - true.g, true.g), (table.A - true.mu, true.mu)):
        for moment in (residual, residual * fitted):
            assert abs(moment.mean()) < 4.5 * moment.sem()


@pytest.mark.slow
def test_the_study_resumes_after_a_kill_and_gives_tables_and_a_plot(tmp_path, capsys):
    command = [
        "simulate",
        "--output",
        str(tmp_path),
        "--study",
        "paper",
        "--law",
        "1",
        "--n",
        "1000",
        "--workers",
        "1",
    ]
    main([*command, "--repetitions", "2"])
    before = saved_records(tmp_path)
    progress = tmp_path / PROGRESS_FILE
    progress.write_text(progress.read_text()[:-20])
    capsys.readouterr()

    main([*command, "--repetitions", "3"])
    printed = capsys.readouterr()
    assert "3 of 6 repetitions are already done" in printed.err
    assert "| 1, optimal | 1,000 | 3 |" in printed.out
    after = saved_records(tmp_path)
    assert len(after) == 6
    assert all(record in after for record in before)
    assert (tmp_path / "coverage.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_law_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["simulate", "--law", "4"])
    assert "--law has no '4'" in capsys.readouterr().err
