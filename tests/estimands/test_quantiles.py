"""`quantiles`, against numpy, two peers and known distributions."""

import numpy as np
import pandas as pd
import pytest

from tests.estimands.peer_values import SHARES, encouraged, stored, users
from tests.tables import codes_of, row_of, rows_of

USERS = users()
ASKED = {"exposure": "variant", "outcome": "revenue", "covariates": [], "propensity": 0.5}


def difference(table, share):
    control, treatment = (
        np.quantile(each, share, method="inverted_cdf") for _, each in table.groupby("variant").revenue
    )
    return treatment - control


def latencies(slower):
    """Whole milliseconds, of which the median has about 4% of the rows."""
    normal = np.random.default_rng(0).normal(size=20_000)
    variant = np.arange(len(normal)) % 2
    return pd.DataFrame({"variant": variant, "revenue": np.ceil(np.exp(3 + slower * variant + normal / 2))})


def test_with_no_covariates_they_are_the_arms_own_with_the_bootstraps_interval():
    rows, peer = rows_of(USERS, **ASKED, quantiles=[0.1, 0.9]), stored("tea-tasting")["quantile"]
    assert rows.estimand.tolist() == ["quantile[0.1]", "quantile[0.9]"]
    assert rows.estimate.tolist() == pytest.approx([difference(USERS, 0.1), difference(USERS, 0.9)])
    ends = [peer["effect_size_ci_lower"], peer["effect_size_ci_upper"]]
    assert [rows.ci_lower[1], rows.ci_upper[1]] == pytest.approx(ends, abs=(ends[1] - ends[0]) / 10)
    assert not rows.warnings.map(len).any()


def test_under_confounding_they_are_doublemls():
    rows = rows_of(encouraged(), exposure="z", outcome="y_z", covariates="w", quantiles=SHARES)
    estimates, errors = np.transpose(stored("doubleml")["quantiles"])
    assert (abs(rows.estimate - estimates) < errors / 2).all()
    assert rows.std_error.to_numpy() == pytest.approx(errors, rel=0.25)


def test_a_quantile_in_a_heap_says_so_and_one_beyond_it_is_quiet():
    table = USERS.assign(revenue=USERS.revenue * (USERS.orders > 0))
    (_, inside), (_, beyond) = rows_of(table, **ASKED, quantiles=[0.5, 0.9]).iterrows()
    assert (inside.estimate, inside.ci_upper, codes_of(inside)) == (0, 0, ["quantile_at_heap"])
    assert (beyond.estimate, codes_of(beyond)) == (pytest.approx(difference(table, 0.9)), [])


@pytest.mark.parametrize(("slower", "codes"), [(0.2, []), (0.01, ["quantile_at_heap"])])
def test_whole_numbers_are_warned_of_only_where_they_may_hide_a_change(slower, codes):
    row = row_of(table := latencies(slower), **ASKED, quantiles=0.5)
    assert (row.estimate, codes_of(row)) == (difference(table, 0.5), codes)


def test_rows_with_a_frequency_count_as_many():
    table = latencies(0.2)
    row = row_of(table.value_counts().reset_index(name="n"), **ASKED, quantiles=0.99, frequency="n")
    assert row.estimate == difference(table, 0.99)


def test_a_cap_does_not_hide_the_quantiles_above_it():
    row = row_of(USERS, **ASKED, quantiles=0.99, winsorize=0.9)
    assert row.estimate == pytest.approx(difference(USERS, 0.99))


def test_a_quantile_beyond_the_rows_has_no_estimate():
    assert codes_of(row_of(USERS, **ASKED, quantiles=0.9999)) == ["no_estimate"]


@pytest.mark.slow
def test_after_a_pass_the_interval_allows_for_a_small_evaluation_sample():
    """Between the sample's quantile and the table's, the distribution is known only from 400 rows."""
    covered = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"variant": rng.integers(2, size=200_000), "revenue": rng.normal(size=200_000)})
        asked = {"n": 400, "design": "uniform", "score_n": 0, "whole_table": True, "seed": seed}
        row = row_of(table, **ASKED, quantiles=0.5, **asked)
        covered.append(row.ci_lower <= 0 <= row.ci_upper)
    assert sum(covered) >= 35  # A true 95% falls short of this once in 70 times.


def test_subgroups_at_different_levels_carry_no_warning():
    rng = np.random.default_rng(0)
    variant, device = rng.integers(2, size=(2, 4_000))
    table = pd.DataFrame({"variant": variant, "device": device, "revenue": rng.normal(20 * device)})
    rows = rows_of(table, **ASKED, quantiles=0.7, by="device")
    assert [codes_of(row) for _, row in rows.iterrows()] == [[], [], []]


@pytest.mark.parametrize(("share", "codes"), [(0.5, []), (0.99, ["thin_tail"] * 2)])
def test_a_tail_that_a_few_clusters_fill_is_warned_of(share, codes):
    rng, user = np.random.default_rng(0), np.repeat(np.arange(200), 40)
    revenue = rng.normal(size=200)[user] + 0.3 * rng.normal(size=len(user))
    table = pd.DataFrame({"user": user, "variant": user % 2, "revenue": revenue})
    assert codes_of(row_of(table, **ASKED, quantiles=share, cluster="user")) == codes
