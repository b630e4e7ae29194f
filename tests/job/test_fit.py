"""Tables on which a fit is hard or impossible."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from survtmle_spark import DataError, Estimand, Targeted, estimate_from_sample
from tests.tables import (
    ATE,
    QUESTION,
    assert_near,
    assert_same,
    confounded,
    details_of,
    row_of,
    rows_of,
    warnings_of,
)

TABLE = confounded(2_000)
NUMBERS = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]


def is_finite(rows):
    return np.isfinite(np.asarray(rows[NUMBERS], dtype=float)).all()


@pytest.mark.parametrize("learner", ["glm", "auto"])
def test_a_covariate_that_separates_the_exposure_is_warned_of(learner):
    table = TABLE[:600].assign(a=lambda rows: rows["w"] > 0)
    found = row_of(table, learner=learner)
    assert is_finite(found)
    bounded = details_of(found)["diagnostics"]["bounded_rows"]
    assert bounded > 300
    assert "Poor overlap" in warnings_of(found)
    assert f"on {bounded} of the sampled rows" in warnings_of(found)


def test_a_covariate_that_separates_the_outcome_leaves_no_effect():
    found = row_of(TABLE.assign(y=TABLE["w"] > 0))
    assert is_finite(found)
    assert abs(found["estimate"]) < 0.02


def test_a_skewed_outcome_gives_a_right_and_finite_estimate():
    found = row_of(TABLE.assign(y=np.exp(1.5 * TABLE["w"]) + ATE * TABLE["a"]), n=1_000, pilot_n=300)
    assert is_finite(found)
    assert_near(found, ATE, std_error_below=0.6)


def test_a_binary_outcomes_effect_stays_within_one():
    found = row_of(TABLE.assign(y=TABLE["a"].mask(TABLE["key"] == 0, 1 - TABLE["a"])))
    assert 0.99 < found["estimate"] <= 1


def test_the_result_scales_with_the_outcome():
    plain, scaled = (row_of(each, n=800, pilot_n=200) for each in (TABLE, TABLE.eval("y = 1000 * y + 1e9")))
    assert list(scaled[NUMBERS[:4]]) == pytest.approx(list(1_000 * plain[NUMBERS[:4]]), rel=1e-6)


def test_the_scale_of_the_weights_does_not_matter():
    plain, scaled = (
        estimate_from_sample(
            TABLE.assign(wt=scale * (1 + TABLE["key"] % 5)), weight="wt", **QUESTION
        ).to_pandas()
        for scale in (1, 1e-6)
    )
    assert_same(scaled, plain)


def test_covariates_that_add_nothing_change_nothing():
    idle = {
        "one": 1.0,
        "word": "same",
        "twin": TABLE["w"],
        "line": 3 - 2 * TABLE["w"],
        "area": TABLE["region"] + "!",
    }
    assert_same(row_of(TABLE.assign(**idle), covariates=["w", "region", *idle]), row_of(TABLE))


@pytest.mark.parametrize("learner", ["glm", "auto"])
def test_no_covariates_give_the_unadjusted_contrast(learner):
    arms = TABLE.groupby("a")["y"]
    found = row_of(TABLE, covariates=[], learner=learner, folds=1)
    assert found["estimate"] == pytest.approx(arms.mean().diff()[1])
    assert found["std_error"] == pytest.approx((arms.var(ddof=0) / arms.size()).sum() ** 0.5, rel=1e-3)


@pytest.mark.parametrize("learner", ["glm", "boost"])
def test_a_category_that_only_one_fold_has(learner):
    table = TABLE.assign(region=TABLE["region"].mask(TABLE["key"] == 5, "island"))
    found = row_of(table, learner=learner, folds=3)
    assert details_of(found)["model_error"]["plain_std_error"] < 0.07
    assert abs(found["estimate"] - ATE) < 4 * details_of(found)["model_error"]["plain_std_error"]


@pytest.mark.parametrize("folds", [None, 1])
def test_five_thousand_categories_take_little_memory(folds):
    table = confounded(20_000).assign(shop=lambda rows: rows["key"] % 5_000)
    row_of(TABLE)  # so that imports are not counted
    tracemalloc.start()
    try:
        found = row_of(table, covariates=["w", "region", "shop"], categorical="shop", folds=folds)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 80e6  # a dense matrix of indicators takes 800 MB
    assert "5,000 categories" in warnings_of(found)
    # By default so many categories are cross-fitted, and the interval then shows the noise that they add.
    assert_near(found, ATE, std_error_below=0.03 if folds else 0.04)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": 0}, "exposure 'a' has only the value 0 .* one arm is empty"),
        ({"a": True}, "exposure 'a' has only the value 1 .* one arm is empty"),
        ({"a": "yes"}, "exposure 'a' has 'yes' .* one arm is empty"),
        ({"w": TABLE["w"].mask(TABLE["a"] == 1)}, "one arm is empty.* dropped as missing"),
        ({"a": TABLE["key"] == 0}, "only one exposed row"),
        ({"y": 3.5}, "outcome 'y' has only the value 3.5 .* it is constant"),
        ({"y": False}, "outcome 'y' has only the value 0 .* it is constant"),
        ({"a": TABLE["a"] + 1}, "'a' has no rows at the reference value 0"),
    ],
)
def test_a_table_with_no_contrast_is_refused(columns, message):
    with pytest.raises(DataError, match=message):
        row_of(TABLE.assign(**columns))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"exposure": "dose", "estimand": "ate"},
            "`ate` compares two values of the exposure, and 'dose' has more",
        ),
        ({"estimand": "risk_ratio"}, "`risk_ratio` needs an outcome of 0 and 1.* 'y' is not one"),
        ({"propensity": "w", "covariates": []}, "`propensity`: column 'w' is not between 0 and 1"),
        ({"propensity": "region"}, "`propensity`: column 'region' must hold numbers"),
    ],
)
def test_a_question_that_does_not_fit_its_columns_is_refused(settings, message):
    with pytest.raises(DataError, match=message):
        row_of(TABLE, **settings)


def test_a_known_propensity_is_used_in_place_of_a_model():
    found = row_of(TABLE, propensity="chance", covariates=[])
    assert "exposure" not in details_of(found)["learners"]
    assert_near(found, ATE, std_error_below=0.15)  # the unadjusted contrast is above 3
    assert set(details_of(row_of(TABLE, propensity=0.5))["learners"]) == {"outcome"}
    assert set(details_of(row_of(TABLE))["learners"]) == {"outcome", "exposure"}


@pytest.mark.parametrize("learner", ["glm", "boost", "auto"])
def test_the_same_seed_gives_the_same_numbers(learner):
    first, second = (row_of(TABLE, learner=learner, n=400, design="uniform", folds=2) for _ in range(2))
    assert list(first[NUMBERS]) == list(second[NUMBERS])


def test_targeting_that_does_not_converge_is_recorded():
    stuck = Estimand(
        "stuck", lambda fit: Targeted(1.0, fit.outcome - fit.weight @ fit.outcome, converged=False)
    )
    found = rows_of(TABLE, estimand=["ate", stuck])
    assert list(found["converged"]) == [True, False]
    assert ["did not converge" in warnings_of(row) for _, row in found.iterrows()] == [False, True]


@pytest.mark.parametrize(
    ("weights", "message"),
    [(-1.0, "at least 0"), (np.nan, "finite numbers"), (0.0, "all are 0"), ("heavy", "such as 'heavy'")],
)
def test_unusable_weights_are_refused(weights, message):
    with pytest.raises(DataError, match=f"`weight`: column 'wt' .*{message}"):
        estimate_from_sample(TABLE.assign(wt=pd.Series(weights, TABLE.index)), weight="wt", **QUESTION)
