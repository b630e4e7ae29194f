"""`half_width`, the design's gain, and finishing on the whole table."""

import re

import numpy as np
import pytest

from survtmle_spark import estimate
from survtmle_spark.simulation.processes.binary import BINARY_PROCESSES, BinaryProcess
from survtmle_spark.simulation.processes.paper import PAPER_PROCESSES, PaperProcess
from tests.laws import QUESTION, curved, dosed, errors_from, first


@pytest.fixture(scope="module")
def trial():
    """A fair coin and noise of 1: the variance of the effect is 4 / n."""
    rng = np.random.default_rng(0)
    table = curved(200_000).assign(
        a=rng.integers(0, 2, 200_000), g=rng.choice(["p", "q"], 200_000, p=[0.9, 0.1])
    )
    return table.assign(y=table.a + table.z + rng.normal(size=len(table)))


@pytest.mark.parametrize(
    "settings", [{}, {"sampler": "rejective"}, {"design": "uniform"}, {"method": "paper"}]
)
def test_half_width_is_reached_with_little_to_spare(trial, settings):
    row = first(estimate(trial, **QUESTION, learner="glm", half_width=0.03, **settings))
    assert row.ci_upper - row.estimate <= 0.03
    assert row.n_sampled <= 1.3 * 4 * (1.96 / 0.03) ** 2
    assert row.warnings == []


def test_every_subgroup_reaches_the_half_width(trial):
    rows = estimate(trial, **QUESTION, learner="glm", half_width=0.06, by="g").to_pandas()
    assert (rows.ci_upper - rows.estimate <= 0.06).all()
    assert rows.n_sampled[0] <= 1.3 * 2 * 4 * (1.96 / 0.06) ** 2


def test_a_width_out_of_reach_is_told_with_what_can_be_reached(trial):
    (warning,) = first(estimate(trial.head(40_000), **QUESTION, learner="glm", half_width=0.001)).warnings
    assert "The whole table cannot reach that" in warning
    assert float(re.search(r"would give about ([\d.]+\d)", warning)[1]) == pytest.approx(
        1.96 * np.sqrt(4 / 40_000), rel=0.03
    )


@pytest.mark.slow
def test_the_design_finds_the_noisy_stratum():
    table = PAPER_PROCESSES["3"].table(np.random.default_rng(0), 500_000)
    result = estimate(table, **PaperProcess.question, n=10_000, score_n=0)
    # The efficiency bounds on n times the variance are 79 with the best h and 269 without.
    assert 10_000 * first(result).std_error ** 2 == pytest.approx(79, rel=0.35)
    assert result.details["precision"]["gain"] == pytest.approx(269 / 79, rel=0.35)


@pytest.mark.parametrize("learner", ["glm", "auto"])
def test_the_whole_table_gives_the_precision_of_all_rows(trial, learner):
    result = estimate(trial, **QUESTION, learner=learner, n=10_000, score_n=50_000, whole_table=True)
    assert first(result).std_error == pytest.approx(np.sqrt(4 / 200_000), rel=0.05)
    assert errors_from(result, 1.0) < 3.5
    assert first(result).warnings == []
    alone = first(estimate(trial, **QUESTION, learner=learner, n=10_000, folds=5, score_n=0))
    assert result.details["whole_table"]["sample_estimate"] == alone.estimate


@pytest.mark.slow
def test_the_whole_table_serves_every_estimand_and_subgroup():
    law, names = (
        BINARY_PROCESSES["common_outcome"],
        ["ate", "att", "atc", "risk_ratio", "odds_ratio", "mean_exposed"],
    )
    table = law.table(np.random.default_rng(0), 150_000)
    table["Y"] = table.Y.where(
        np.random.default_rng(1).random(len(table)) < np.where(table.W1 > 0, 0.6, 0.95)
    )
    settings = {"estimand": names, "by": "G", "missing": "model", "n": 8_000, "whole_table": True}
    settings["score_n"] = 40_000
    rows = estimate(table, **BinaryProcess.question, **settings).to_pandas()
    assert len(rows) == 24
    for row in rows.itertuples():
        value = np.log(row.estimate) if row.estimand.endswith("ratio") else row.estimate
        assert abs(value - law.truth(row.estimand, row.subgroup)) < 4 * row.std_error


@pytest.mark.parametrize(("law", "truth"), [(curved, 1.0), (dosed, 0.5)])
def test_a_wrong_glm_on_the_whole_table_is_noticed(law, truth):
    result = estimate(law(100_000), **QUESTION, learner="glm", n=5_000, whole_table=True)
    row = first(result)
    assert any("Use `learner: auto`" in each for each in row.warnings)
    assert result.details["whole_table"]["bias"] == pytest.approx(row.estimate - truth, rel=0.3)


@pytest.mark.slow
def test_a_first_stage_that_is_too_rough_for_the_table_is_mended():
    process = BINARY_PROCESSES["nonlinear"]
    table = process.table(np.random.default_rng(0), 1_000_000)
    row = first(estimate(table, **BinaryProcess.question, n=400, whole_table=True))
    assert abs(row.estimate - process.truth("ate", None)) < 3 * row.std_error < 0.05


def test_an_outlier_that_the_sample_missed_is_told_and_does_not_spoil_the_models():
    table = curved(100_000)
    clean = first(estimate(table, **QUESTION, n=2_000, score_n=0))
    table.loc[0, "y"] = -1e9
    row = first(estimate(table, **QUESTION, n=2_000, score_n=0))
    assert any("'y' reaches -1e+09 in the table" in each for each in row.warnings)
    assert row.estimate == pytest.approx(clean.estimate, abs=0.2 * clean.std_error)
    assert row.std_error == pytest.approx(clean.std_error, rel=0.05)


def test_the_whole_tables_interval_knows_of_a_tail_that_was_not_scored(trial):
    table = trial.assign(y=trial.y + 2_000 * (trial.index < 4))
    settings = {"learner": "glm", "propensity": 0.5, "n": 1_000, "score_n": 2_000}
    row = first(estimate(table, **QUESTION, **settings, whole_table=True))
    assert first(estimate(table, **QUESTION, **settings)).std_error < 0.06  # so none of the four was scored
    assert row.std_error == pytest.approx(
        2 * np.sqrt(1 + 4 * 2_000**2 / len(table)) / np.sqrt(len(table)), rel=0.03
    )
