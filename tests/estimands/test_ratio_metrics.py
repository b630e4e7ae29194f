"""`per`: the ratio of two means in each arm."""

import numpy as np
import pytest

from survtmle_spark import estimate_from_sample
from tests.estimands.peer_values import stored, users
from tests.tables import codes_of, details_of, row_of, rows_of

USERS, PEER = users(), stored("tea-tasting")["ratio"]
ASKED = {"exposure": "variant", "outcome": "orders", "per": {"orders": "sessions"}, "covariates": []}


def test_it_is_tea_tastings_ratio_of_means_with_empty_denominators_kept():
    row = row_of(USERS, **ASKED)
    found = details_of(row)["comparison"]
    assert (USERS.sessions == 0).mean() > 0.2
    assert (row.outcome, row.n_rows, codes_of(row)) == ("orders / sessions", len(USERS), [])
    assert [row.estimate, found["control"], found["lift"]["estimate"]] == pytest.approx(
        [PEER[name] for name in ("effect_size", "control", "rel_effect_size")]
    )
    ends = [PEER["effect_size_ci_lower"], PEER["effect_size_ci_upper"]]
    assert [row.ci_lower, row.ci_upper] == pytest.approx(ends, abs=2e-5)


def test_rows_with_a_frequency_give_the_same():
    counted = USERS[["variant", "orders", "sessions"]].value_counts().reset_index(name="users")
    row = row_of(counted, **ASKED, frequency="users")
    ends = [PEER["effect_size_ci_lower"], PEER["effect_size_ci_upper"]]
    assert [row.ci_lower, row.ci_upper] == pytest.approx(ends, abs=2e-5)


def test_a_sample_that_the_user_drew_is_weighted():
    drawn = USERS.assign(weight=1.0 + USERS.sessions_before)
    sums = drawn[["orders", "sessions"]].mul(drawn.weight, axis=0).groupby(drawn.variant).sum()
    found = estimate_from_sample(drawn, weight="weight", **ASKED, learner="glm").to_pandas()
    assert found.estimate[0] == pytest.approx((sums.orders / sums.sessions).diff().iloc[1])


@pytest.mark.parametrize("winsorize", [None, 0.9])
def test_a_flat_price_shows_no_effect(winsorize):
    flat = USERS.assign(paid=20.0 * USERS.orders)
    asked = ASKED | {"outcome": "paid", "per": {"paid": "orders"}, "covariates": "sessions_before"}
    row = row_of(flat, **asked, winsorize=winsorize)
    assert details_of(row)["comparison"]["control"] == pytest.approx(20)
    assert row.estimate == pytest.approx(0, abs=1e-9)
    assert row.p_value > 0.5


def test_a_capped_outcome_is_not_capped_as_anothers_denominator():
    rows = rows_of(USERS, **ASKED | {"outcome": ["orders", "sessions"]}, winsorize={"sessions": 0.8})
    assert rows.estimate[0] == pytest.approx(PEER["effect_size"])


def test_gaps_in_a_denominator_are_not_dropped_in_silence():
    row = row_of(USERS.assign(sessions=USERS.sessions.replace(0, np.nan)), **ASKED)
    assert row.estimate == pytest.approx(PEER["effect_size"])
    assert codes_of(row) == ["rows_dropped"]


def test_an_arm_with_no_denominator_has_no_estimate():
    row = row_of(USERS.assign(sessions=USERS.sessions * USERS.variant), **ASKED)
    assert np.isnan(row.estimate)
    assert codes_of(row) == ["no_estimate"]


def test_a_denominator_that_may_be_0_is_warned_of():
    near = USERS.sessions - USERS.groupby("variant").sessions.transform("mean") + 0.05
    assert codes_of(row_of(USERS.assign(sessions=near), **ASKED)) == ["unstable_ratio"]
