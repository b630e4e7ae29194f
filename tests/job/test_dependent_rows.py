"""Rows that belong together: what a fold holds out, multiway clusters, copies, group means and panels."""

import numpy as np
import pandas as pd
import pytest

from tests.tables import (
    assert_near,
    assert_same,
    codes_of,
    confounded,
    details_of,
    expit,
    on_spark,
    row_of,
    rows_of,
    warnings_of,
)

TABLE = confounded(3_000)


def schools(rows=5_000):
    """Each city has two schools, which confound. The effect is 1."""
    rng = np.random.default_rng(0)
    school = rng.integers(100, size=rows)
    level = rng.normal(size=100)[school]
    a = rng.binomial(1, expit(0.6 * level))
    y = a + level + rng.normal(size=rows)
    return pd.DataFrame({"school": school.astype(str), "city": school // 2, "a": a, "y": y})


def store_weeks(rows=6_000):
    """Stores, weeks and products each move the exposure and, apart from that, the outcome."""
    rng = np.random.default_rng(0)
    keys = {
        name: rng.integers(count, size=rows) for name, count in (("store", 60), ("week", 50), ("sku", 40))
    }
    pull, luck = sum(rng.normal(size=(2, 60))[:, each] for each in keys.values())
    a = rng.binomial(1, expit(pull))
    return pd.DataFrame({**keys, "a": a, "y": a + luck + rng.normal(size=rows)})


def one_way_variance(table, columns):
    import statsmodels.formula.api as smf

    groups = table.groupby(list(columns)).ngroup()
    return smf.ols("y ~ a", table).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse["a"] ** 2


@pytest.mark.parametrize("settings", [{}, {"n": 2_500}], ids=str)
def test_a_category_nested_in_the_clusters_is_adjusted_for(settings):
    found = row_of(schools(), covariates="school", cluster="city", learner="auto", **settings)
    assert_near(found, 1, std_error_below=0.05)
    assert codes_of(found) == []


def test_an_experiment_by_store_keeps_the_stores_variance_though_they_are_a_covariate():
    table = schools().assign(a=lambda rows: rows["city"] % 2)
    settings = {"cluster": "city", "propensity": 0.5, "folds": 5}
    found = row_of(table, covariates="city", categorical="city", **settings)
    assert found["std_error"] == pytest.approx(one_way_variance(table, ["city"]) ** 0.5, rel=0.15)


def test_two_way_clusters_match_statsmodels():
    import statsmodels.formula.api as smf

    table, columns = store_weeks(), ["store", "week"]
    theirs = smf.ols("y ~ a", table).fit(cov_type="cluster", cov_kwds={"groups": table[columns].to_numpy()})
    found = row_of(table, covariates=[], cluster=columns, multiway=True)
    assert found["std_error"] == pytest.approx(theirs.bse["a"], rel=1e-3)
    assert details_of(found)["interval"]["freedom"] == 49
    assert codes_of(found) == []


@pytest.mark.parametrize(
    ("settings", "within"),
    [({}, 1e-3), ({"n": 1_500, "whole_table": True}, 0.02), ({"n": 1_000, "score_n": 4_000}, 0.15)],
    ids=str,
)
def test_three_way_clusters_count_each_dependent_pair_once(settings, within):
    table = store_weeks()
    ways = (["store"], ["week"], ["sku"], ["store", "week", "sku"])
    pairs = (["store", "week"], ["store", "sku"], ["week", "sku"])
    variance = sum(one_way_variance(table, each) for each in ways)
    variance -= sum(one_way_variance(table, each) for each in pairs)
    settings = {"score_n": 0, "cluster": ways[-1], "multiway": True, **settings}
    found = details_of(row_of(table, covariates=[], **settings))["model_error"]["plain_std_error"]
    assert found == pytest.approx(variance**0.5, rel=within)


def test_crossed_clusters_point_to_multiway():
    found = row_of(store_weeks(), covariates=[], cluster=["store", "week"])
    assert codes_of(found) == ["crossed_clusters"]
    assert "`multiway`" in warnings_of(found)
    assert codes_of(row_of(TABLE.eval("store = key % 60\nweek = key % 49"), cluster=["store", "week"])) == []


def test_a_price_that_changed_in_one_store_rests_on_that_store():
    store = TABLE["key"] % 100
    table = TABLE.assign(
        store=store, price=10 + TABLE["chance"].sample(frac=1, random_state=0).values * (store == 7)
    )
    assert "one_cluster" in codes_of(row_of(table, exposure="price", cluster="store"))
    assert codes_of(row_of(table.eval("price = 10 + key % 37"), exposure="price", cluster="store")) == []


def test_a_baseline_that_only_the_clusters_luck_lifts_above_0_gives_no_lift():
    table = store_weeks()
    table["y"] += 0.3 - table["y"][table["a"] == 0].mean()
    assert row_of(table, covariates=[], estimand="lift")["estimate"] > 0
    found = row_of(table, covariates=[], estimand="lift", cluster="store", n=3_000)
    assert codes_of(found) == ["no_estimate"]
    assert "`n`" not in warnings_of(found)


def test_one_cluster_in_each_arm_gives_no_interval():
    found = row_of(TABLE.eval("store = a"), cluster="store")
    assert np.isnan([found["ci_lower"], found["p_value"]]).all()
    assert "only one cluster" in warnings_of(found)


@pytest.mark.parametrize(
    ("copies", "settings"),
    [
        (4, {}),
        (4, {"n": 1_500}),
        (2, {"outcome": "event"}),
        (1 + (TABLE["key"] % 3 == 0), {"outcome": "event"}),
        (1 + TABLE["key"] % 3, {"covariates": "region"}),
    ],
    ids=["even", "drawn", "binary", "a third", "discrete covariates"],
)
def test_repeated_rows_are_warned_of(copies, settings):
    repeated = TABLE.loc[TABLE.index.repeat(copies)]
    assert "repeated_rows" in codes_of(row_of(repeated, **settings))
    assert "repeated_rows" not in codes_of(row_of(repeated, **settings, cluster="key"))


@pytest.mark.parametrize("digits", [0, 1, 2])
@pytest.mark.parametrize("outcome", ["event", "y"])
def test_discrete_columns_repeat_by_nature(outcome, digits):
    assert "repeated_rows" not in codes_of(row_of(TABLE.round(digits), outcome=outcome))


@pytest.mark.parametrize("outcome", ["y", "event"])
def test_group_means_with_a_frequency_point_to_a_survey_weight(outcome):
    table = TABLE.assign(w=TABLE["w"].round())
    groups = table.groupby(["w", "region", "a"], as_index=False)
    means = groups.agg(**{outcome: (outcome, "mean")}, size=("key", "size"))
    found = row_of(means, outcome=outcome, frequency="size")
    assert "group_means" in codes_of(found)
    assert "`survey_weight`" in warnings_of(found)
    tally = table.round().groupby(["w", "region", "a", outcome], as_index=False).size()
    assert "group_means" not in codes_of(row_of(tally, outcome=outcome, frequency="size"))


def test_the_rounded_means_of_stores_that_share_their_covariates_are_noticed_too():
    stores = TABLE[:300].round(2).eval("size = 50 + key")
    assert "group_means" in codes_of(row_of(stores, covariates="region", frequency="size"))
    tally = confounded(20_000).round(1).groupby(["a", "y"], as_index=False).size()
    assert "group_means" not in codes_of(row_of(tally, covariates=[], frequency="size"))


@pytest.mark.slow
def test_the_copies_of_a_counted_row_are_not_learnt_by_heart():
    table = confounded(30_000).eval("v = (key * 7919 % 1009) / 1009\nf = 1 + 3 * (w > 0)")
    settings = {"covariates": ["w", "v", "region"], "frequency": "f", "whole_table": True}
    found = row_of(table, **settings, learner="auto", n=1_500)
    # The outcome's noise is 1, so the efficient variance follows from 1 / (g (1 − g)).
    efficient = (table["f"] @ (1 / table["chance"] / (1 - table["chance"]))) ** 0.5 / table["f"].sum()
    assert details_of(found)["model_error"]["plain_std_error"] < 1.2 * efficient
    assert "poor_overlap" not in codes_of(found)


@pytest.mark.parametrize("rows", [1, 40])
def test_a_wild_survey_weight_is_named(rows):
    found = row_of(TABLE.assign(wt=np.where(TABLE["key"] < rows, 99_999, 1)), survey_weight="wt")
    assert "wild_weights" in codes_of(found)
    assert "'wt'" in warnings_of(found)
    uneven = np.random.default_rng(0).lognormal(size=len(TABLE))
    assert "wild_weights" not in codes_of(row_of(TABLE.assign(wt=uneven), survey_weight="wt"))


def test_a_frequency_that_is_whole_but_for_rounding_is_whole():
    exact = TABLE.assign(f=TABLE["key"] % 5 * 1.0)
    found = row_of(exact.assign(f=(exact["f"] * 0.1 + 0.2) * 10 - 2), frequency="f")
    expected = row_of(exact, frequency="f")
    assert (found["estimate"], found["n_excluded"]) == pytest.approx((expected["estimate"], 600))


@pytest.mark.parametrize(
    "settings",
    [
        {"cluster": "store", "covariates": "week"},
        {"cluster": "store", "covariates": "week", "categorical": "week"},
        {"covariates": ["store", "week"], "categorical": "store"},
    ],
    ids=str,
)
def test_a_panel_is_pointed_to_unit_and_period(settings):
    table = TABLE.eval("store = key // 30\nweek = key % 30")
    found = row_of(table.assign(a=table["week"] > 8 + table["store"] % 40), **settings)
    assert "looks_like_panel" in codes_of(found)
    assert "in each 'store', 'a' switches on at some 'week'" in warnings_of(found)
    assert "looks_like_panel" not in codes_of(row_of(table, **settings))


def test_a_panel_that_is_run_as_one_is_not_told_so():
    table = TABLE.eval("store = key // 10\nweek = key % 10\na = week > 3 + store % 9")
    found = rows_of(table, covariates=[], unit="store", period="week")
    assert "looks_like_panel" not in codes_of(found.iloc[0])


@pytest.mark.slow
def test_spark_gives_the_same_multiway_interval_from_a_pass_over_the_table(spark):
    table = store_weeks().reset_index(names="key").eval("f = (key % 3 * 0.1 + 0.2) * 10 - 2")
    settings = {
        "covariates": [],
        "id": "key",
        "n": 1_000,
        "score_n": 0,
        "whole_table": True,
        "frequency": "f",
    }
    settings |= {"cluster": ["store", "week"], "multiway": True}
    assert_same(row_of(on_spark(spark, table), **settings), row_of(table, **settings))
