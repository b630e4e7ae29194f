"""`instrument`, against DoubleML, linearmodels and the Wald ratio by hand."""

import numpy as np
import pytest

from survtmle_spark import DataError, estimate
from tests.estimands.peer_values import CARD, card, encouraged, stored
from tests.tables import codes_of, details_of, row_of

TABLE, TWO_STAGE = encouraged(), stored("linearmodels")
ASKED = {"exposure": "took", "instrument": "z", "outcome": "y", "covariates": "w"}
SCHOOLING = {"exposure": "educ", "instrument": "nearc4", "outcome": "lwage"}


def wald(table):
    gaps = table.groupby("z")[["y", "took"]].mean().diff().iloc[1]
    return gaps.y / gaps.took


def test_it_is_doublemls_late():
    row, (late, error) = row_of(TABLE, **ASKED), stored("doubleml")["late"]
    assert (row.estimand, codes_of(row)) == ("late", [])
    assert row.estimate == pytest.approx(late, abs=error / 50)
    assert row.std_error == pytest.approx(error, rel=0.01)


def test_on_cards_schooling_it_is_two_stage_least_squares():
    row = row_of(card(), **SCHOOLING, covariates=[])
    found = [row.estimate, row.std_error, details_of(row)["instrument"]["f_statistic"]]
    assert found == pytest.approx(TWO_STAGE["card_alone"], rel=1e-3)
    # With covariates the two weight the compliers differently, so they need only be near.
    adjusted, (slope, error, _) = row_of(card(), **SCHOOLING, covariates=CARD), TWO_STAGE["card"]
    assert adjusted.estimate == pytest.approx(slope, abs=error)


def test_a_numeric_instrument_gives_two_stage_least_squares():
    row = row_of(TABLE, exposure="dose", instrument="push", outcome="y_dose", covariates="w")
    assert row.estimand == "slope"
    assert [row.estimate, row.std_error] == pytest.approx(TWO_STAGE["numeric"][:2], rel=2e-3)


def test_a_weak_instruments_interval_ends_where_anderson_and_rubins_test_rejects():
    from statsmodels.formula.api import ols

    few = TABLE.iloc[:40]
    row = row_of(few, **ASKED | {"covariates": []})
    assert row.estimate == pytest.approx(wald(few))
    for end in (row.ci_lower, row.ci_upper):
        test = ols("left ~ z", few.assign(left=few.y - end * few.took)).fit(cov_type="HC0")
        assert test.pvalues["z"] == pytest.approx(0.05, abs=0.005)


def test_an_instrument_that_moves_nothing_bounds_nothing():
    row = row_of(TABLE.assign(z=TABLE.index % 2), **ASKED)
    assert (row.ci_lower, row.ci_upper, codes_of(row)) == (-np.inf, np.inf, ["weak_instrument"])


@pytest.mark.parametrize("learner", ["glm", "auto"])
def test_nobody_need_be_exposed_without_the_offer(learner):
    table = TABLE.assign(took=TABLE.took * TABLE.z)
    row = row_of(table, **ASKED | {"covariates": [], "learner": learner})
    assert row.estimate == pytest.approx(wald(table), abs=row.std_error / 20)
    assert codes_of(row) == []


@pytest.mark.parametrize("values", [(1, 2), (2, 1), (-1, 1), ("left out", "invited"), (False, True)])
def test_the_instruments_coding_makes_no_difference(values):
    table = TABLE.assign(z=np.array(values)[TABLE.z], took=np.array(["No", "Yes"])[TABLE.took])
    assert row_of(table, **ASKED | {"covariates": []}).estimate == pytest.approx(wald(TABLE))


def test_an_instrument_with_three_levels_is_refused():
    with pytest.raises(DataError, match="has 3 levels"):
        row_of(TABLE.assign(z=np.array(list("abc"))[TABLE.index % 3]), **ASKED)


def test_the_report_states_the_instruments_own_assumptions():
    page = estimate(TABLE, **ASKED, learner="glm")._repr_html_()
    assert "z changes y only through took" in page
    assert "No hidden confounding" not in page


def test_the_summary_says_which_word_of_an_instrument_is_compared_with_which():
    worded = TABLE.assign(z=np.where(TABLE.z == 1, "invited", "not invited"))
    summary = " ".join(estimate(worded, **ASKED, learner="glm").summary().split())
    assert "Setting z to not invited rather than invited moves took by -" in summary


def test_a_weak_instruments_interval_does_not_depend_on_the_outcomes_units():
    few = TABLE.head(200)
    plain, scaled = (row_of(few.assign(y=few.y * unit), **ASKED) for unit in (1, 1e16))
    assert details_of(plain)["instrument"]["anderson_rubin"]
    assert [scaled.ci_lower / 1e16, scaled.ci_upper / 1e16] == pytest.approx([plain.ci_lower, plain.ci_upper])
