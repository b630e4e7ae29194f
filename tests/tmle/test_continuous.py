"""An exposure that is any number: the slope, a shift and the dose-response curve."""

import json

import numpy as np
import pandas as pd
import pytest
from causaldata import nhefs_complete
from scipy.interpolate import BSpline
from sklearn.linear_model import LinearRegression, LogisticRegression

from survtmle_spark import DataError, SettingsError, estimate, estimate_from_sample
from survtmle_spark.nuisance.curves import Spline
from survtmle_spark.numeric.ops import NUMPY
from survtmle_spark.simulation.processes.continuous import CONTINUOUS_PROCESSES

QUESTION = {"exposure": "a", "outcome": "y", "covariates": ["w", "g"], "learner": "glm", "engine": "embedded"}
ALL = {"estimand": ["slope", "shift", "dose_response"], "shift": 0.5, "doses": [2, 3.5]}
# E[Y | A, W] = A² / 2 + 2 W, and A is normal about 3 + W / 2, with W of mean 0 and variance 1 / 3.
TRUTH = {"slope": 3.0, "shift[+0.5]": 1.625, "mean[2]": 2.0, "mean[3.5]": 6.125}


def table(rows=3_000, seed=0):
    rng = np.random.default_rng(seed)
    w = rng.uniform(-1, 1, rows)
    a = 3 + w / 2 + rng.standard_normal(rows)
    y = a**2 / 2 + 2 * w + rng.standard_normal(rows)
    return pd.DataFrame({"w": w, "g": rng.choice(["p", "q"], rows), "a": a, "y": y})


def run(data, **settings):
    return estimate(data, **QUESTION | settings).to_pandas()


def codes(rows):
    return [json.loads(each)["warning_codes"] for each in rows.details]


def assert_near_truth(rows, truth=TRUTH):
    assert set(rows.estimand) == set(truth)
    assert ((rows.estimate - rows.estimand.map(truth)).abs() < 3.5 * rows.std_error).all()
    assert (rows.std_error < 0.3).all()


def test_the_slope_on_nhefs_is_that_of_least_squares():
    """statsmodels' OLS with HC0 gives −0.081808 and 0.017529."""
    numbers, labels = ["age", "smokeintensity", "smokeyrs", "wt71"], ["education", "exercise", "active"]
    data = nhefs_complete.load_pandas().data
    squares = {f"{name}_squared": data[name].astype(float) ** 2 for name in numbers}
    (row,) = (
        estimate(
            data.assign(**squares),
            exposure="smkintensity82_71",
            outcome="wt82_71",
            covariates=["sex", "race", *numbers, *labels, *squares],
            categorical=labels,
            estimand="slope",
            learner="glm",
            engine="embedded",
        )
        .to_pandas()
        .itertuples()
    )
    assert (row.estimate, row.std_error) == pytest.approx((-0.081808, 0.017529), abs=5e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {},  # the outcome's model is wrong, as it has no square
        {"outcome_model": "a + I(a**2) + w", "exposure_model": "g"},  # the exposure's is
        {"learner": "auto", "n": 1_000},
        {"learner": "boost", "design": "uniform", "n": 1_000},
        {"learner": LinearRegression()},
        {"by": "g", "simultaneous": True},
        {"half_width": 0.2},
        {"n": 500, "score_n": 1_500, "whole_table": True},
    ],
    ids=str,
)
def test_each_estimand_finds_the_truth(settings):
    rows = run(table(), **ALL | settings)
    assert_near_truth(rows)
    assert (rows.ci_upper - rows.estimate <= settings.get("half_width", 1)).all()


def test_missing_outcomes_are_modelled():
    data = table(6_000)
    seen = np.random.default_rng(1).random(len(data)) < 1 / (1 + np.exp(data.a - 3.5))
    assert_near_truth(run(data.assign(y=data.y.where(seen)), **ALL, missing="model"))


def test_a_survey_weight_undoes_a_selection():
    data = table(9_000)
    chance = np.where((data.w > 0) & (data.a > 3), 0.25, 1.0)
    kept = data.assign(f=1 / chance)[np.random.default_rng(1).random(len(data)) < chance]
    assert_near_truth(run(kept, **ALL, survey_weight="f"))


def test_counted_rows_are_like_repeated_ones_and_clusters_are_not():
    data = table(1_000).assign(f=4, c=np.arange(1_000))
    repeated = data.loc[data.index.repeat(4)]
    plain, counted = run(repeated, **ALL), run(data, **ALL, frequency="f")
    np.testing.assert_allclose(
        counted[["estimate", "std_error"]], plain[["estimate", "std_error"]], rtol=1e-6
    )
    np.testing.assert_allclose(
        run(repeated, **ALL, cluster="c").std_error, run(data, **ALL).std_error, rtol=0.01
    )


def test_a_classifier_may_model_the_outcome():
    data = table()
    data["y"] = np.random.default_rng(1).random(len(data)) < 0.2 + 0.05 * data.a + 0.1 * data.w
    assert_near_truth(run(data, learner={"outcome": LogisticRegression(), "dose": "glm"}), {"slope": 0.05})


def test_spark_sums_the_same_terms(spark):
    data = table().assign(id=np.arange(3_000))
    settings = ALL | {"id": "id", "n": 500, "score_n": 2_000, "whole_table": True, "design": "uniform"}
    on_spark, embedded = run(spark.createDataFrame(data), **settings, engine="spark"), run(data, **settings)
    assert all(json.loads(each)["scoring"]["summed"] for each in on_spark.details)
    np.testing.assert_allclose(
        on_spark[["estimate", "std_error"]], embedded[["estimate", "std_error"]], rtol=1e-6
    )


@pytest.mark.parametrize("learner", ["glm", "auto"])
def test_units_and_origin_do_not_matter(learner):
    data, settings = table(800), {"estimand": ALL["estimand"], "learner": learner}
    plain = run(data, **settings, shift=0.5)
    moved = run(data.assign(a=data.a * 370 - 1e7), **settings, shift=185)
    moved.loc[0, ["estimate", "std_error"]] *= 370
    np.testing.assert_allclose(moved[["estimate", "std_error"]], plain[["estimate", "std_error"]], rtol=1e-4)


def test_the_default_doses_are_the_deciles_for_every_subgroup():
    data = table()
    rows = estimate_from_sample(data, **QUESTION, estimand="dose_response", by="g").to_pandas()
    doses = np.reshape([json.loads(each)["estimand"]["dose"] for each in rows.details], (9, 3))
    np.testing.assert_allclose(doses.T, [data.a.quantile(np.arange(1, 10) / 10)] * 3, atol=0.01)


def test_a_few_values_each_get_their_own_mean():
    data = table()
    data["a"] = data.a.round().clip(2, 4)
    data["y"] = (data.a == 3) + 2 * data.w + np.random.default_rng(1).standard_normal(len(data))
    assert_near_truth(run(data, estimand="dose_response"), {"mean[2]": 0, "mean[3]": 1, "mean[4]": 0})
    assert codes(run(data, doses=2.5, shift=0.5)) == [["shift_unsupported"], ["dose_unsupported"]]


@pytest.mark.parametrize("distance", [1, 5])
def test_the_slope_of_two_values_is_the_ato_per_unit(distance):
    """An exposure of 0 or 5 is modelled as an amount, so its estimate is only near."""
    data = table().assign(a=lambda rows: (rows.a > 3) * distance)
    slope, ato = (run(data, estimand=each).iloc[0] for each in ("slope", "ato"))
    assert (slope.estimate * distance, slope.std_error * distance) == pytest.approx(
        (ato.estimate, ato.std_error), rel=1e-9 if distance == 1 else 0.02
    )


@pytest.mark.parametrize(("at_zero", "default"), [(0, "slope"), (1, "slope"), (2, "npvi")])
def test_the_default_follows_the_rows_at_the_reference(at_zero, default):
    data = table(300)
    data.loc[: at_zero - 1, "a"] = 0
    assert run(data).estimand.tolist() == [default]


def test_only_the_models_that_are_needed_are_fitted():
    def roles(**settings):
        return set(json.loads(run(table(300), **settings).details[0])["learners"])

    assert roles(shift=1) - roles() == {"spread"}
    assert roles() - roles(doses=3) == {"outcome, less its slope"}


@pytest.mark.parametrize(
    ("change", "settings", "error", "message"),
    [
        ({"a": lambda rows: 3 + (rows.a > 3)}, {}, DataError, "only the values 3 and 4. Set `reference`"),
        (
            {"a": lambda rows: rows.a > 3},
            {"shift": 1},
            DataError,
            "`shift` needs an exposure that is an amount",
        ),
        ({}, {"reference": 3}, DataError, "no rows at the reference value 3"),
        ({}, {"propensity": 0.5}, DataError, "`propensity` needs an exposure with an unexposed arm"),
        ({}, {"method": "paper"}, DataError, "`method: paper` needs an exposure with an unexposed arm"),
        ({}, {"estimand": "shift"}, SettingsError, "needs `shift`"),
        ({}, {"estimand": "slope", "doses": 1}, SettingsError, "`doses` is for `estimand: dose_response`"),
        ({}, {"shift": 0}, SettingsError, "changes nothing"),
        ({}, {"doses": [1, "many"]}, SettingsError, "`doses` must be a number"),
    ],
)
def test_refusals(change, settings, error, message):
    with pytest.raises(error, match=message):
        run(table(300).assign(**change), **settings)


def test_only_what_the_data_do_not_support_is_warned_of():
    rows = run(table(), shift=[-0.5, 4], doses=[2, 3, 12])
    unsupported = [[code for code in each if code.endswith("unsupported")] for each in codes(rows)]
    assert unsupported == [[], ["shift_unsupported"], [], [], ["dose_unsupported"]]
    assert codes(run(table(), estimand=ALL["estimand"], shift=1)) == [[]] * 11


def test_an_exposure_that_the_covariates_decide():
    data = table()
    assert codes(run(data.assign(a=data.w + data.a / 30))) == [["little_variation"]]
    assert codes(run(data.assign(a=2 * data.w + 5), **ALL)) == [["no_estimate"]] * 4


def test_the_summary_and_the_report(tmp_path):
    result = estimate(table(), **QUESTION, shift=-0.5, doses=[2, 3, 4], report=tmp_path / "report.html")
    assert "Moving a by -0.5 in every row changes the mean of y by -1." in str(result)
    page = (tmp_path / "report.html").read_text()
    assert all(f'data-plot="{name}"' in page for name in ("curve", "spreads", "support"))


def test_the_spline_is_scipys():
    knots, at = np.array([0.0, 0.3, 2.0, 2.5]), np.linspace(0, 2.5, 40)
    basis, spline = BSpline(np.pad(knots, 3, "edge"), np.eye(6), 3)(at), Spline.over(knots, 3)
    spot = spline.locate(at, NUMPY)
    np.testing.assert_allclose([spline.basis_at(each) for each in at], basis, atol=1e-12)
    np.testing.assert_allclose(spline.value(np.arange(6.0), spot, NUMPY), basis @ np.arange(6), atol=1e-12)
    np.testing.assert_allclose(spline.gram(spot, at), basis.T * at @ basis, atol=1e-9)


def test_a_laws_truths_match_their_closed_forms():
    """The confounder has mean 0, and the exposure has mean 2."""
    law = CONTINUOUS_PROCESSES["dose"]
    assert law.truth("mean[2.5]") == pytest.approx(1.25 + np.sin(3.75), abs=1e-4)
    steep = type(law)(law.amount, lambda a, w: a**2 + w[0], shift=1, doses=())
    assert [steep.truth("slope"), steep.truth("shift[+1]")] == pytest.approx([4, 5], abs=5e-3)
