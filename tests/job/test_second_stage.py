"""The network on the evaluation sample removes the first stage's bias, for every kind of table."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from survtmle_spark import estimate
from survtmle_spark.engines.embedded.opening import pandas_source
from survtmle_spark.job.run import run_estimate
from survtmle_spark.nuisance import second_stage
from survtmle_spark.settings import read_settings
from tests.laws import errors_from, first

QUESTION = {"exposure": "a", "outcome": "y", "covariates": ["u", "v", "w"], "n": 600}


def folded(rows=30_000, exposure=lambda rng, size: rng.random(len(size)) < expit(1.5 * size - 1.2)):
    """The absolute value of a sum confounds, which 600 rows cannot learn. The exposure has no effect."""
    rng = np.random.default_rng(0)
    u, v, w, noise = rng.normal(size=(4, rows))
    size = np.abs(u + v + w) / np.sqrt(3)
    return pd.DataFrame({"u": u, "v": v, "w": w, "a": exposure(rng, size) * 1.0, "y": 3 * size + noise})


def network_shares(result):
    learners = result.details["learners"]
    return {role: each["weight"] for role in learners for each in learners[role] if each["name"] == "network"}


def test_the_bias_goes_and_the_interval_is_the_tables(monkeypatch):
    table = folded()
    g = expit(1.5 * np.abs(table.u + table.v + table.w) / np.sqrt(3) - 1.2)
    least = np.sqrt(np.mean(1 / (g * (1 - g))) / len(table))
    result = estimate(table, **QUESTION)
    assert errors_from(result, 0.0) < 3
    assert (first(result).std_error, first(result).warnings) == (pytest.approx(least, rel=0.3), [])
    monkeypatch.setattr(second_stage, "_LEAST_ROWS", 10**9)
    assert first(estimate(table, **QUESTION)).estimate > 6 * least


@pytest.mark.slow
def test_the_outcomes_units_do_not_matter():
    table = folded()
    plain, scaled = (estimate(each, **QUESTION) for each in (table, table.assign(y=1_000 * table.y + 1e9)))
    assert max(network_shares(plain).values()) == 1
    assert first(scaled).estimate / 1_000 == pytest.approx(first(plain).estimate, abs=1e-6)


def with_gaps(table):
    return table.assign(y=table.y.where(np.random.default_rng(1).random(len(table)) < expit(1 + table.u)))


def doses(rng, size):
    return (rng.random(len(size)) < expit(1.5 * size - 1.2)) * rng.gamma(4, 0.25 + size / 4)


CASES = {
    "levels": (lambda: folded(exposure=lambda rng, s: rng.binomial(2, expit(s - 1))), {"categorical": "a"}),
    "semi-continuous": (lambda: folded(exposure=doses), {"estimand": "npvi"}),
    "continuous": (
        lambda: folded(exposure=lambda rng, s: rng.normal(s)),
        {"estimand": ["slope", "shift"], "shift": 0.3},
    ),
    "missing": (lambda: with_gaps(folded()), {"missing": "model"}),
    "clusters": (lambda: folded().assign(c=lambda t: t.index // 5), {"cluster": "c"}),
    "frequency": (lambda: folded().assign(f=lambda t: 1 + (t.u > 0)), {"frequency": "f"}),
    "survey": (lambda: folded().assign(f=lambda t: 1.5 + (t.u > 0)), {"survey_weight": "f"}),
    "subgroups": (lambda: folded().assign(g=lambda t: t.index % 5 == 0), {"by": "g"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_it_serves_every_exposure_and_design(case):
    table, settings = CASES[case]
    result = estimate(table(), **QUESTION, **settings, score_n=30_000)
    rows = result.to_pandas()
    assert max(network_shares(result).values()) == 1
    assert (rows.estimate.abs() < 3 * rows.std_error).all()
    assert "model_error" not in result.details["warning_codes"]


@pytest.mark.slow
def test_a_known_propensity_gains_the_variance_that_the_covariates_explain():
    table = folded(exposure=lambda rng, size: rng.random(len(size)) < 0.5)
    result = estimate(table, **QUESTION, propensity=0.5)
    assert set(network_shares(result)) == {"outcome, exposed", "outcome, unexposed"}
    assert first(result).std_error == pytest.approx(np.sqrt(4 / len(table)), rel=0.03)


def test_several_outcomes_share_one_network_and_one_propensity_score(monkeypatch):
    calls, train = [], second_stage.train_network
    monkeypatch.setattr(second_stage, "train_network", lambda *given: calls.append(given) or train(*given))
    table = folded(9_000).assign(z=lambda t: t.y + 2 * t.a, event=lambda t: t.y > 3)
    rows = estimate(table, **QUESTION | {"outcome": ["y", "z", "event"]}).to_pandas()
    assert [[head.of_outcome for head in call[1]].count(False) for call in calls] == [1]
    assert ((rows.estimate - [0, 2, 0]).abs() < 3 * rows.std_error).all()


@pytest.mark.slow
def test_the_network_cannot_recognise_a_cluster_that_it_predicts():
    """Whole clusters are exposed by a fair coin. Their covariates identify them, and say nothing else."""
    rng = np.random.default_rng(0)
    cluster = np.arange(30_000) // 500
    (u, v, w, level), a = rng.normal(size=(4, 60))[:, cluster], (rng.random(60) < 0.5)[cluster]
    table = pd.DataFrame({"u": u, "v": v, "w": w, "a": a, "y": level + rng.normal(size=len(a)), "c": cluster})
    (found,) = run_estimate(pandas_source(table), read_settings({**QUESTION, "cluster": "c"})).estimates
    rows = found.fit.rows
    # Noise gives a correlation of about 0.13 among 60 clusters, and a model that had seen them one near 1.
    assert np.corrcoef(rows.arms[1].g, rows.exposure)[0, 1] < 0.4
    assert np.corrcoef(rows.own_q(), rows.outcome)[0, 1] < 0.4
    assert found.std_error == pytest.approx(np.sqrt(4 / 60), rel=0.5)
