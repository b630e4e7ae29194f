"""When the job takes the pass over every row by itself."""

import numpy as np
import pytest

from survtmle_spark import DataError, estimate
from survtmle_spark.engines.embedded.source import EmbeddedSource
from tests.tables import ATE, assert_near, confounded

# With 50 rows evaluated for each one fitted, the driver holds a fifth of the table.
ROWS, ASKED = 50_000, {"exposure": "a", "outcome": "y", "covariates": ["w", "region"], "n": 200}


@pytest.fixture(scope="module")
def table():
    return confounded(ROWS)


def summed(result):
    return result.details.get("scoring", {}).get("summed", False)


def test_the_default_reaches_the_tables_precision(table):
    result = estimate(table, **ASKED)
    # The noise has variance 1 and the effect is constant, so the efficiency bound is E[1 / (g (1 − g))] / N.
    best = np.sqrt(np.mean(1 / (table.chance * (1 - table.chance))) / ROWS)
    assert summed(result) and "whole_table" in result.details
    assert_near(result.to_pandas().iloc[0], ATE, std_error_below=1.5 * best)


@pytest.mark.parametrize("asked", [{"whole_table": False}, {"score_n": 2_000}, {"learner": "glm"}])
def test_a_setting_can_rule_the_pass_out(table, asked):
    assert not summed(estimate(table, **ASKED | asked))


def test_the_pass_is_left_out_where_it_would_gain_little(table):
    result = estimate(table.head(11_000), **ASKED)
    assert result.details["scoring"]["rows"] < 11_000 and not summed(result)


def test_an_experiment_uses_every_row_with_any_learner(table):
    asked = ASKED | {"propensity": "chance", "learner": "glm"}
    assert summed(estimate(table, **asked)) and not summed(estimate(table, **asked, score_n=0))


def test_a_pass_that_nobody_asked_for_cannot_fail_the_run(table, monkeypatch):
    total = EmbeddedSource.total
    monkeypatch.setattr(
        EmbeddedSource, "total", lambda *given: total(*given) * 2
    )  # as if the table had grown
    asked = ASKED | {"propensity": "chance", "learner": "glm"}
    result = estimate(table, **asked)
    assert not summed(result) and "The table changed" in " ".join(result.details["notes"])
    assert_near(result.to_pandas().iloc[0], ATE, std_error_below=0.03)
    with pytest.raises(DataError, match="The table changed"):
        estimate(table, **asked, whole_table=True)
