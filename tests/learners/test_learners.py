from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from survtmle_spark import SettingsError, estimate
from survtmle_spark.learners import ridge
from survtmle_spark.learners.adapters import from_estimator
from survtmle_spark.learners.base import Task, assign_folds
from survtmle_spark.learners.features import learn_encoder
from survtmle_spark.learners.glm import glm
from survtmle_spark.learners.ridge import ModelMatrix
from survtmle_spark.learners.stack import fit_stack
from survtmle_spark.learners.tuning import self_tuning
from tests.laws import QUESTION, curved, errors_from, first


def task_of(x, y, weight=None, folds=5):
    frame = pd.DataFrame(x, columns=[f"x{index}" for index in range(x.shape[1])])
    weight = np.ones(len(y)) if weight is None else weight / weight.mean()
    features = learn_encoder(frame, weight).encode(frame)
    return Task(features, y * 1.0, weight, assign_folds([y == 1], folds, 0), folds, y.dtype == bool, 0)


def stacked(task):
    fit = self_tuning(fit_stack)(task)
    return fit.predict(task.x, task.fold), {each["name"]: each["weight"] for each in fit.candidates}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_stack_finds_a_step_in_two_columns(rng):
    x = rng.normal(size=(8_000, 3))
    truth = np.where((x[:, 0] > 0.5) & (x[:, 1] < 0), 0.8, 0.1)
    predictions, shares = stacked(task_of(x, rng.random(8_000) < truth))
    assert np.abs(predictions - truth).mean() < 0.025
    assert shares["boost"] > 0.8


def test_a_wide_table_keeps_its_curves_products_and_weak_slopes(rng):
    x = rng.normal(size=(3_000, 110))
    truth = np.abs(x[:, 107]) * 2 + x[:, 108] * x[:, 109] + 0.15 * x[:, :100].sum(axis=1)
    predictions, _ = stacked(task_of(x, truth + 0.5 * rng.normal(size=3_000), folds=3))
    assert np.mean((predictions - truth) ** 2) < 0.1  # Missing any of the three would leave 1 or more.


def test_reusing_the_hessian_reaches_the_same_coefficients(rng):
    x = rng.normal(size=(2_000, 5))
    task = task_of(x, rng.random(2_000) < expit(2 * x[:, 0] - 3))
    found = ridge.solve(ModelMatrix(np.column_stack([np.ones(2_000), x])), task, np.zeros(6), reuse=True)
    exact = LogisticRegression(C=1e9, tol=1e-9).fit(x, task.y)
    assert found == pytest.approx([*exact.intercept_, *exact.coef_[0]], abs=0.03)


def test_the_stack_keeps_to_a_line_where_there_is_one(rng):
    x = rng.normal(size=(1_000, 3))
    truth = x @ [1, -2, 0.5]
    predictions, _ = stacked(task_of(x, truth + rng.normal(size=1_000)))
    assert np.mean((predictions - truth) ** 2) < 0.02  # least squares would expect 4 / 800


def test_the_stack_follows_a_curve(rng):
    x = rng.uniform(-3, 3, size=(3_000, 2))
    predictions, shares = stacked(task_of(x, np.sin(2 * x[:, 0]) + rng.normal(size=3_000)))
    assert np.mean((predictions - np.sin(2 * x[:, 0])) ** 2) < 0.03  # a line leaves about 0.5
    assert shares["glm"] < 0.2


def test_the_stack_finds_a_product_with_no_main_effects_among_many_columns(rng):
    x = rng.normal(size=(2_000, 25))
    truth = x[:, 3] * x[:, 17]
    predictions, _ = stacked(task_of(x, truth + rng.normal(size=2_000)))
    assert np.mean((predictions - truth) ** 2) < 0.1  # without the product, 1


def test_the_stack_finds_that_many_small_effects_multiply(rng):
    x = rng.normal(size=(3_000, 16))
    truth = np.exp(x.sum(axis=1) / 5)
    predictions, _ = stacked(task_of(x, truth + rng.normal(size=3_000)))
    assert np.mean((predictions - truth) ** 2) < 0.12  # a sum of curves leaves about 0.45


def test_probabilities_are_those_of_the_table_and_not_of_a_lopsided_sample(rng):
    x = rng.normal(size=(1_000_000, 2))
    truth = expit(-7 + x[:, 0])
    y = rng.random(len(x)) < truth
    drawn = y | (rng.random(len(x)) < 0.003)
    predictions, _ = stacked(task_of(x[drawn], y[drawn], np.where(y[drawn], 1, 1 / 0.003)))
    assert np.median(np.abs(np.log(predictions / truth[drawn]))) < 0.15


def test_no_row_is_predicted_by_a_model_that_saw_it(rng):
    x, y = rng.normal(size=(1_000, 2)), rng.normal(size=1_000)
    task = task_of(x, y)
    memorised = from_estimator(ExtraTreesRegressor(5))(task).predict(task.x, task.fold)
    assert abs(np.corrcoef(memorised, y)[0, 1]) < 0.15


@pytest.mark.parametrize("dense", [5, 2])
@pytest.mark.parametrize("binary", [False, True])
def test_ridge_agrees_with_scikit_learn(rng, dense, binary):
    x, weight = rng.normal(size=(500, 4)), rng.uniform(0.2, 3, 500)
    y = x[:, 0] + rng.normal(size=500)
    task = task_of(x, y > 0 if binary else y, weight)
    peer = LogisticRegression(C=1 / 5, tol=1e-10) if binary else Ridge(5)
    peer.fit(x, task.y, sample_weight=task.weight)
    columns = np.column_stack([np.ones(500), x])
    design = ModelMatrix(columns[:, :dense], sparse.csr_matrix(columns[:, dense:]) if dense < 5 else None)
    found = ridge.solve(design, task, np.array([0, 5, 5, 5, 5.0]))
    assert found == pytest.approx(np.append(peer.intercept_, peer.coef_), abs=5e-3)


@pytest.mark.parametrize("learner", [glm(), self_tuning(fit_stack)], ids=["glm", "auto"])
def test_a_number_far_from_zero_is_fitted_beside_many_categories(rng, learner):
    year, shop = rng.normal(2020, 1, 8_000), rng.integers(400, size=8_000)
    truth = 2 * (year - 2020) + rng.normal(size=400)[shop]
    frame = pd.DataFrame({"year": year, "shop": shop.astype(str)})
    task = task_of(year[:, None], truth + rng.normal(size=8_000))
    task = replace(task, x=learn_encoder(frame, task.weight).encode(frame))
    predictions = learner(task).predict(task.x, task.fold)
    assert np.mean((predictions - truth) ** 2) < 0.1  # least squares would expect about 400 / 6,400


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("x0 * x1", lambda a, b: [a, b, a * b]),
        ("I(x0**2) + np.log(x1)", lambda a, b: [a**2, np.log(b)]),
        ("poly(x0, 3) + {x1 > 1.5}", lambda a, b: [a, a**2, a**3, b > 1.5]),
    ],
)
def test_a_formula_means_these_columns(rng, formula, columns):
    x, y = rng.uniform(1, 2, size=(200, 2)), rng.normal(size=200)
    task, design = task_of(x, y, folds=1), np.column_stack(columns(*x.T))
    expected = LinearRegression().fit(design, y).predict(design)
    assert glm(formula)(task).predict(task.x, task.fold) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"), [("a + zz", "Did you mean 'z'"), ("a + (w", "cannot be used")]
)
def test_a_bad_formula_is_refused(formula, message):
    with pytest.raises(SettingsError, match=message):
        estimate(curved(500), **QUESTION, outcome_model=formula)


def test_scikit_learn_estimators_stand_in_for_each_model():
    learner = {
        "outcome": make_pipeline(PolynomialFeatures(2), LinearRegression()),
        "exposure": make_pipeline(PolynomialFeatures(2), LogisticRegression()),
    }
    result = estimate(curved(20_000), **QUESTION, learner=learner, n=4_000)
    assert errors_from(result, 1.0) < 3.5
    assert result.details["learners"]["exposure"][0]["name"] == "Pipeline"


def test_an_estimator_without_weights_is_refused():
    with pytest.raises(SettingsError, match=r"KNeighborsRegressor\.fit takes no sample_weight"):
        estimate(curved(100), **QUESTION, learner=KNeighborsRegressor())


def test_a_classifier_cannot_predict_a_number():
    with pytest.raises(SettingsError, match="is a classifier"):
        estimate(curved(200), **QUESTION, learner=LogisticRegression())


@pytest.mark.parametrize("learner", ["auto", "boost", ExtraTreesRegressor(5, min_samples_leaf=20)])
def test_the_seed_fixes_the_numbers(learner):
    table = curved(3_000)
    one, same, other = (
        first(estimate(table, **QUESTION, learner=learner, seed=seed)).estimate for seed in (1, 1, 2)
    )
    assert one == same != other


def test_a_level_that_separates_by_chance_predicts_no_certainty(rng):
    x = np.column_stack([rng.normal(size=500), np.arange(500) < 3])
    y = (rng.random(500) < 0.5) | (x[:, 1] == 1)
    task = task_of(x, y, folds=1)
    predictions = glm()(task).predict(task.x, task.fold)
    assert 0.5 < predictions[:3].min() <= predictions[:3].max() < 0.95
