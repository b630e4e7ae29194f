"""Hundreds of subgroups, and covariates with hundreds or thousands of categories."""

import numpy as np
import pytest

from tests.tables import ATE, assert_near, codes_of, confounded, details_of, expit, row_of, rows_of

GROUPS = {"covariates": "w", "by": "shop", "max_subgroups": 1_000}


def shops(rows, count, seed=0):
    return confounded(rows, seed).assign(shop=np.arange(rows) % count)


def test_every_subgroup_has_rows_and_its_exact_count_however_small_n_is():
    table = shops(12_050, 100)
    found = rows_of(table, **GROUPS, n=500)
    assert found["n_rows"].tolist() == [12_050, *table["shop"].value_counts().sort_index()]
    assert found["estimate"].notna().mean() > 0.95


@pytest.mark.slow
def test_the_statistic_of_900_equal_effects_has_its_distribution():
    test = details_of(rows_of(shops(60_000, 900), **GROUPS).iloc[0])["heterogeneity"]
    assert abs(test["statistic"] - test["df"]) < 3.5 * (2 * test["df"]) ** 0.5


@pytest.mark.slow
def test_900_subgroups_leave_everyones_interval_as_it_was():
    table, settings = shops(100_000, 900), {"learner": "auto", "covariates": ["w", "region"]}
    found = rows_of(table, **GROUPS | settings).iloc[0]
    assert_near(found, ATE, std_error_below=1.15 * row_of(table, **settings)["std_error"])


def test_a_glm_with_a_coefficient_for_nearly_every_row_is_cross_fitted():
    table = shops(2_000, 1_500)
    found = row_of(table, covariates=["w", "region", "shop"], categorical="shop")
    assert details_of(found)["folds"] == 5
    # An idle covariate cannot add precision, though a fit to the rows' own noise would claim so.
    assert found["std_error"] > row_of(table)["std_error"]


def test_a_year_of_dates_that_confound_is_quiet_and_precise():
    rng, table = np.random.default_rng(0), shops(8_000, 365)
    level = rng.normal(size=365)[table["shop"]]
    a = rng.binomial(1, expit(0.5 * level))
    table = table.assign(a=a, y=a + level + rng.normal(size=len(a)))
    found = row_of(table, covariates=["w", "shop"], categorical="shop", learner="auto")
    assert_near(found, 1, std_error_below=0.035)  # With the true models it would be 0.023.
    assert codes_of(found) == []
