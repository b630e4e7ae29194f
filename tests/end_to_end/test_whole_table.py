"""The whole-table pass on Spark gives what numpy gives on the same rows."""

import numpy as np
import pandas as pd
import pytest

from tests.tables import (
    ATE,
    NPVI,
    assert_near,
    assert_same,
    confounded,
    details_of,
    on_spark,
    rows_of,
    with_gaps,
)

SETTINGS = {"id": "key", "n": 800, "score_n": 2_000, "design": "uniform", "whole_table": True, "folds": 3}


def finished(spark, table, **settings):
    found, expected = (rows_of(each, **SETTINGS | settings) for each in (on_spark(spark, table), table))
    assert_same(found, expected, rel=1e-6)
    assert found["subgroup"].equals(expected["subgroup"])
    whole, wanted = (details_of(each.iloc[0])["whole_table"] for each in (found, expected))
    assert whole["summed"]
    assert (whole["unseen_rows"], whole["bounded_rows"]) == (wanted["unseen_rows"], wanted["bounded_rows"])
    return found, whole


def test_glm_with_subgroups_gaps_and_a_text_exposure(spark):
    table = with_gaps(confounded())
    table["a"] = np.where(table["a"], " Drug", "control")
    found, whole = finished(
        spark, table, by="region", missing="model", reference="control", estimand=["ate", "att"]
    )
    assert_near(found.iloc[0], ATE, std_error_below=whole["sample_std_error"] / 2)
    assert set(found["subgroup"].dropna()) == {"north", "south", "west", "(missing)"}
    assert (found["n_rows"][0], found["n_excluded"][0]) == (len(table), 0)


@pytest.mark.slow
def test_glm_with_many_levels_of_every_type_and_some_unseen(spark):
    table = confounded()
    key = table["key"]
    table = table.assign(
        shop=np.where(key < 100, "rare " + key.astype(str), "it's \"" + (key % 40).astype(str)),
        code=key % 7 * 0.1,
        flag=key % 11 < 5,
        moment=pd.Timestamp("2026-01-01", tz="UTC") + pd.to_timedelta(key % 3 * 1_500, "ms"),
        day=(pd.Timestamp("2026-01-01") + pd.to_timedelta(key % 13, "D")).dt.date,
    )
    labels = ["shop", "code", "flag", "moment", "day"]
    _, whole = finished(spark, table, covariates=["w", *labels], categorical=labels)
    # About 100 rows are unlike the fitted ones. Of those, 23 ± 5 are scored, and each stands for 4.3.
    assert whole["unseen_rows"] == pytest.approx(100, abs=3 * 5 * 4.3)


@pytest.mark.once
def test_glm_with_formulas_and_a_continuous_exposure(spark):
    found, whole = finished(
        spark,
        confounded(),
        exposure="dose",
        outcome="response",
        outcome_model="dose * w + I(w**2) + log(1 + dose) + C(region)",
        exposure_model="w + region",
    )
    assert_near(found.iloc[0], NPVI, std_error_below=whole["sample_std_error"])


@pytest.mark.once
def test_glm_with_no_covariates_a_known_propensity_and_ratios(spark):
    settings = {"covariates": [], "propensity": "chance", "estimand": ["risk_ratio", "odds_ratio"]}
    finished(spark, confounded(), outcome="event", **settings)


def test_the_default_learner(spark):
    table = with_gaps(confounded())
    table["a"] = np.where(table["a"], "yes", "no")
    found, whole = finished(spark, table, learner="auto", by="region", n=500)
    assert_near(found.iloc[0], ATE, std_error_below=whole["sample_std_error"])


@pytest.mark.slow
def test_three_levels_with_clusters_and_survey_weights(spark):
    table = confounded()
    key = table["key"]
    level = np.where(table["a"], np.where(key % 2, "gold", "silver"), "basic")
    table = table.assign(a=level, store=key % 200, weight=key % 4 * 0.5)
    found, whole = finished(spark, table, reference="basic", cluster="store", survey_weight="weight")
    assert sorted(found["estimand"]) == ["ate[gold vs basic]", "ate[silver vs basic]"]
    assert_near(found.iloc[0], ATE, std_error_below=whole["sample_std_error"])
