"""Scoring more rows than were fitted, and the bias margin."""

from dataclasses import replace

import numpy as np
import pytest

from survtmle_spark import SettingsError, estimate
from survtmle_spark.engines.embedded.opening import pandas_source
from survtmle_spark.engines.embedded.source import EmbeddedSource
from survtmle_spark.job.run import run_estimate
from survtmle_spark.nuisance import second_stage
from survtmle_spark.settings import read_settings
from survtmle_spark.simulation.processes.shapes import SHAPE_PROCESSES
from tests.laws import QUESTION, curved, errors_from, first


@pytest.fixture(scope="module")
def trial():
    """A fair coin and noise of 1: the variance of the effect is 4 / n."""
    rng = np.random.default_rng(0)
    table = curved(100_000).assign(a=rng.integers(0, 2, 100_000))
    return table.assign(y=table.a + table.z + rng.normal(size=len(table)))


@pytest.mark.parametrize(
    ("settings", "rows"), [({}, 50_000), ({"score_n": 9_000}, 9_000), ({"n": 2_500}, 100_000)]
)
def test_the_interval_is_that_of_the_scored_rows(trial, settings, rows):
    result = estimate(trial, **QUESTION, **{"n": 1_000} | settings, whole_table=False)
    assert (result.details["scoring"]["rows"], result.details["passes"]) == (rows, 2)
    assert result.details["model_error"]["plain_std_error"] == pytest.approx(np.sqrt(4 / rows), rel=0.05)
    assert errors_from(result, 1.0) < 3.5
    assert (first(result).n_sampled, first(result).warnings) == (settings.get("n", 1_000), [])


@pytest.mark.parametrize("settings", [{"score_n": 0}, {"learner": "glm"}, {"method": "paper"}], ids=str)
def test_the_sample_alone(trial, settings):
    result = estimate(trial, **QUESTION, n=1_000, **settings)
    assert "scoring" not in result.details
    assert first(result).std_error == pytest.approx(np.sqrt(4 / 1_000), rel=0.15)


def test_a_scored_row_beyond_the_counted_range_does_not_rescale_the_models(trial, monkeypatch):
    """As when a view's outcomes differ from one pass to the next."""
    count = EmbeddedSource.count

    def too_narrow(self, plan):
        cells = count(self, plan)
        return replace(cells, low=cells.low.clip(lower=-1), high=cells.high.clip(upper=2))

    monkeypatch.setattr(EmbeddedSource, "count", too_narrow)
    skewed = trial.assign(y=trial.y + 30 * (trial.index % 10_000 == 0))
    run = run_estimate(pandas_source(skewed), read_settings({**QUESTION, "n": 1_000}))
    fit = run.estimates[0].fit
    assert fit.main.problem.outcome.max() > run.fitted[0]["y"].main.problem.outcome.max() + 10
    error = fit.main.predicted["q0"].values - fit.sample.frame["z"]
    assert abs(error.mean()) < 0.15  # three standard errors of a mean of 400 rows


def test_the_default_shrinks_to_what_a_draw_may_bring(trial, monkeypatch):
    monkeypatch.setattr(EmbeddedSource, "most_bytes", lambda self: 500_000)
    rows = estimate(trial, **QUESTION, n=1_000).details["scoring"]["rows"]
    assert 2_000 < rows < 500_000 / (8 * 6)


def test_half_width_is_reached_by_scoring_rather_than_fitting(trial):
    result = estimate(trial, **QUESTION, half_width=0.02)
    row, needed = first(result), 4 * (1.96 / 0.02) ** 2
    assert row.ci_upper - row.estimate <= 0.02
    assert result.details["scoring"]["rows"] < 1.5 * needed
    assert row.n_sampled < needed / 5


def test_half_width_chooses_score_n():
    with pytest.raises(SettingsError, match="`half_width` chooses `score_n`"):
        estimate(curved(100), **QUESTION, half_width=0.1, score_n=50)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"whole_table": True, "score_n": 50_000}], ids=str)
@pytest.mark.parametrize("name", ["folded", "kang_schafer"])
def test_confounding_that_the_models_cannot_learn_is_allowed_for_and_warned_of(name, settings, monkeypatch):
    monkeypatch.setattr(second_stage, "_LEAST_ROWS", 10**9)  # The network would learn these.
    law = SHAPE_PROCESSES[name]
    result = estimate(law.table(np.random.default_rng(0), 200_000), **law.question, n=4_000, **settings)
    assert abs(first(result).estimate) > 2 * result.details["model_error"]["plain_std_error"]
    assert errors_from(result, 0.0) < 3
    assert "model_error" in result.details["warning_codes"]
    assert any("About n =" in each or "Raise `n`" in each for each in first(result).warnings)


@pytest.mark.slow
def test_what_the_network_leaves_is_allowed_for_and_more_scored_rows_are_advised():
    law = SHAPE_PROCESSES["waves"]
    table = law.table(np.random.default_rng(0), 1_000_000)
    result = estimate(table, **law.question, n=1_000, score_n=20_000, whole_table=True, max_cells=200_000)
    assert errors_from(result, 0.0) < 3
    assert any("fitted on 20,000 rows" in each and "score_n" in each for each in first(result).warnings)
