"""An experiment's split, its readout and `winsorize`, against tea-tasting, scipy and plain arithmetic."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare

from survtmle_spark import DataError, estimate
from survtmle_spark.cli import main
from tests.estimands.peer_values import stored, users
from tests.tables import codes_of, details_of, row_of, rows_of, warnings_of

USERS, TEA = users(), stored("tea-tasting")
ASKED = {"exposure": "variant", "outcome": "revenue", "covariates": [], "propensity": 0.5}


def width(peer):
    return peer["effect_size_ci_upper"] - peer["effect_size_ci_lower"]


def test_with_no_covariates_it_is_the_t_test():
    row, peer = row_of(USERS, **ASKED), TEA["plain"]
    found = details_of(row)["comparison"]
    assert [row.estimate, found["control"], found["treatment"], found["lift"]["estimate"]] == pytest.approx(
        [peer[name] for name in ("effect_size", "control", "treatment", "rel_effect_size")]
    )
    assert row.ci_upper - row.ci_lower == pytest.approx(width(peer), rel=0.005)
    # The peer's interval for the lift is symmetric on the log scale.
    assert found["lift"]["ci_lower"] == pytest.approx(peer["rel_effect_size_ci_lower"], abs=0.004)
    assert codes_of(row) == []


@pytest.mark.parametrize("learner", ["glm", "auto"])
def test_the_interval_is_no_wider_than_cupeds(learner):
    row, peer = row_of(USERS, **ASKED | {"covariates": "revenue_before", "learner": learner}), TEA["cuped"]
    found = details_of(row)["comparison"]
    assert row.estimate == pytest.approx(peer["effect_size"], abs=row.std_error / 4)
    assert 0.95 < (row.ci_upper - row.ci_lower) / width(peer) < 1.02
    assert found["unadjusted"] == pytest.approx(TEA["plain"]["effect_size"])
    assert found["variance_removed"] == pytest.approx(1 - (width(peer) / width(TEA["plain"])) ** 2, abs=0.02)


def test_every_row_counts_unless_a_setting_says_otherwise():
    small = ASKED | {"n": 500, "design": "uniform"}
    assert row_of(USERS, **small).estimate == pytest.approx(TEA["plain"]["effect_size"])
    assert row_of(USERS, **small, score_n=0).std_error > 2 * width(TEA["plain"]) / 3.92


def test_the_split_is_tested_on_the_whole_table():
    row = row_of(USERS.iloc[:3_000], **ASKED, n=500, score_n=0, design="uniform")
    assert details_of(row)["split"]["p_value"] == pytest.approx(TEA["split_p_value"])
    assert codes_of(row) == []


def test_a_broken_split_comes_first_in_the_summary():
    broken = USERS[(USERS.variant == 0) | (USERS.index % 4 > 0)]
    result = estimate(broken, **ASKED, learner="glm")
    found = details_of(result.to_pandas().iloc[0])["split"]
    assert found["p_value"] == pytest.approx(chisquare(broken.variant.value_counts()).pvalue)
    assert str(result).startswith("WARNING: The split is broken")


def test_a_split_that_missing_values_break_is_told_apart():
    gaps = USERS.assign(revenue=USERS.revenue.mask((USERS.variant == 1) & (USERS.index % 4 == 0)))
    assert "values are missing more in one arm" in warnings_of(row_of(gaps, **ASKED))


def test_a_propensity_of_the_wrong_arm_is_named():
    uneven = USERS[(USERS.variant == 0) | (USERS.index % 4 == 0)]
    assert codes_of(row_of(uneven, **ASKED | {"propensity": 0.2})) == []
    assert "is the chance of 0, and not of 1" in warnings_of(row_of(uneven, **ASKED | {"propensity": 0.8}))


def test_clusters_are_counted_where_they_were_assigned():
    visits = USERS.assign(user=USERS.index).iloc[:600]
    visits = visits.loc[visits.index.repeat(2 + visits.variant)]
    found = details_of(row_of(visits, **ASKED, cluster="user"))["split"]
    assert found["p_value"] == pytest.approx(chisquare(USERS.variant[:600].value_counts()).pvalue)


def test_text_arms_each_have_their_share():
    named = USERS.assign(variant=np.array(["Old", "Blue", "Red", "Old"])[USERS.index % 4])
    shares = {"Old": 0.5, "Blue": 0.25, "Red": 0.25}
    rows, means = rows_of(named, **ASKED | {"propensity": shares}, reference="Old"), named.groupby("variant")
    assert rows.estimate.tolist() == pytest.approx(
        (means.revenue.mean() - means.revenue.mean()["Old"])[["Blue", "Red"]].tolist()
    )
    assert details_of(rows.iloc[0])["split"]["p_value"] == pytest.approx(1)


def test_winsorize_caps_both_arms_at_the_tables_quantile():
    capped = USERS.revenue.clip(upper=np.quantile(USERS.revenue, 0.99, method="inverted_cdf"))
    expected = capped.groupby(USERS.variant).mean().diff().iloc[1]
    assert row_of(USERS, **ASKED, winsorize=0.99).estimate == pytest.approx(expected)


def test_a_cap_at_the_least_value_is_refused():
    with pytest.raises(DataError, match="55% of 'orders' is at its least value"):
        row_of(USERS, **ASKED | {"outcome": "orders"}, winsorize=0.55)


@pytest.mark.parametrize("by_file", [False, True])
def test_metrics_mix_in_one_run_from_the_shell(by_file, tmp_path, capsys):
    USERS.to_csv(table := tmp_path / "users.csv", index=False)
    flags = ["--per", "orders=sessions", "--quantiles", "revenue=0.9", "--winsorize", "sessions=0.99"]
    (config := tmp_path / "job.yaml").write_text(
        "per: {orders: sessions}\nquantiles: {revenue: [0.9]}\nwinsorize: {sessions: 0.99}\n"
    )
    question = "--exposure variant --outcome orders,revenue,sessions --propensity 0.5 --learner glm --json"
    more = ["--config", str(config)] if by_file else flags
    main(["run", "--input", str(table), "--engine", "embedded", *question.split(), *more])
    ratio, quantile, capped = (row["estimate"] for row in json.loads(capsys.readouterr().out))
    sessions = USERS.sessions.clip(upper=np.quantile(USERS.sessions, 0.99, method="inverted_cdf"))
    assert ratio == pytest.approx(TEA["ratio"]["effect_size"])
    assert quantile == pytest.approx(TEA["quantile"]["effect_size"], abs=0.2)  # The peer interpolates.
    assert capped == pytest.approx(sessions.groupby(USERS.variant).mean().diff().iloc[1])


def test_three_shares_make_a_numbered_exposure_one_of_levels():
    rng = np.random.default_rng(0)
    arm = rng.integers(3, size=900)
    table = pd.DataFrame({"arm": arm, "y": rng.normal(arm**2)})
    rows = rows_of(
        table, exposure="arm", outcome="y", covariates=[], propensity=dict.fromkeys(range(3), 1 / 3)
    )
    means = table.groupby("arm").y.mean()
    assert list(rows.estimate) == pytest.approx(list(means[1:] - means[0]))


@pytest.mark.parametrize("clusters", [{"cluster": "store"}, {"cluster": ["user", "day"], "multiway": True}])
def test_a_fair_split_of_users_is_not_broken_under_other_clusters(clusters):
    """Half of the users are in each arm, but one arm's have 6% more rows, which chance explains."""
    rng = np.random.default_rng(0)
    arm, visits = rng.permutation(np.arange(600) % 2), rng.integers(1, 60, 600) * 1.0
    visits *= (1 + 0.06 * arm) * 30 / pd.Series(visits).groupby(arm).transform("mean")
    user = np.repeat(np.arange(600), visits.round().astype(int))
    table = pd.DataFrame({"user": user, "store": user // 5, "day": rng.integers(3_000, size=len(user))})
    table = table.assign(a=arm[user], y=rng.normal(size=len(user)))
    asked = {"exposure": "a", "outcome": "y", "covariates": [], "propensity": 0.5}
    assert "sample_ratio_mismatch" in codes_of(row_of(table, **asked))
    assert codes_of(row_of(table, **asked, **clusters)) == []


def test_shares_and_costs_may_name_a_boolean_exposures_values():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.random(600) < 0.25, "w": rng.normal(size=600), "y": rng.normal(size=600)})
    asked = {"exposure": "a", "outcome": "y", "covariates": "w"}
    named = row_of(table, **asked, propensity={True: 0.25, False: 0.75}, cost={True: 2})
    assert named.estimate == pytest.approx(row_of(table, **asked, propensity=0.25).estimate)
    assert details_of(named)["who_gains"]["policy"]["costs"] == {"0": 0, "1": 2}
