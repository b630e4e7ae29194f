"""A column that is not what the job took it for gets a warning that names it. A sound one gets none."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from survtmle_spark import DataError, estimate
from survtmle_spark.diagnostics import adjustment, assignment, outcome, values
from survtmle_spark.warning import WarningKind
from tests.tables import assert_near, codes_of, details_of, expit, row_of, rows_of, warnings_of

CODES = {
    each.code
    for module in (adjustment, assignment, outcome, values)
    for each in vars(module).values()
    if isinstance(each, WarningKind)
}
ROWS = 8_000


def draws(seed=1):
    return np.random.default_rng(seed)


def confounded_by(pull, **columns):
    """The effect of `a` on `y` is 2."""
    rng = draws(0)
    a = 1 * (rng.random(ROWS) < expit(0.8 * pull))
    return pd.DataFrame({**columns, "a": a, "y": 2 * a + 2 * pull + rng.normal(size=ROWS)})


@cache
def plain():
    x = draws(2).normal(size=ROWS)
    return confounded_by(x, x=x).assign(chance=expit(0.8 * x))


def stores(count=300):
    store = draws(2).integers(count, size=ROWS)
    return confounded_by(draws(3).normal(size=count)[store], x=store)


def spoilt(column, value, rows, table=None):
    table = plain() if table is None else table
    return table.assign(**{column: table[column].mask(table.index < rows, value)})


def first_row(table, **settings):
    usual = {"exposure": "a", "outcome": "y", "covariates": ["x"], "learner": "glm"}
    return estimate(table, **usual | settings).to_pandas().iloc[0]


def warned(table, **settings):
    """The texts of the warnings about columns, by code."""
    row = first_row(table, **settings)
    found = zip(details_of(row)["warning_codes"], row["warnings"], strict=True)
    return {code: text for code, text in found if code in CODES}


def with_design(table):
    rng = draws(4)
    return table.assign(times=rng.integers(1, 4, ROWS), block=rng.integers(200, size=ROWS))


DESIGNS = [{"n": 3000}, {"frequency": "times"}, {"survey_weight": "times"}, {"cluster": "block"}]


@pytest.mark.parametrize("design", DESIGNS)
def test_a_code_is_named_in_any_design_and_a_sound_table_is_quiet(design):
    found = warned(with_design(stores()), **design)

    assert list(found) == ["number_is_code"]
    assert "'x'" in found["number_is_code"]
    assert "`categorical`" in found["number_is_code"]
    assert not warned(with_design(plain()), **design)


def test_a_code_is_named_with_the_default_learner():
    assert "number_is_code" in warned(stores(), learner="auto", n=2000)


@pytest.mark.parametrize("count", [4, 12, 50, 2000])
def test_codes_of_any_number_get_the_cure(count):
    assert any("'x'" in text and "`categorical`" in text for text in warned(stores(count)).values())


def test_a_code_is_named_for_a_cluster_and_for_levels_and_doses():
    table, rng = stores(), draws(5)
    table["level"] = np.where(table["a"], rng.choice(["gold", "silver"], ROWS), "basic")
    table["dose"] = table["a"] * rng.uniform(0.5, 1.5, ROWS)

    for settings in ({"cluster": "x"}, {"exposure": "level", "reference": "basic"}, {"exposure": "dose"}):
        assert "number_is_code" in warned(table, **settings), settings


def test_a_pandas_category_of_numbers_is_read_as_one():
    row = first_row(stores(100).astype({"x": "category"}))

    assert_near(row, 2, std_error_below=0.04)
    assert details_of(row)["columns"][2]["read_as"] == "category"


@pytest.mark.parametrize("shape", [np.square, np.sin, lambda z: 2.0 * (z > 1)])
def test_an_age_is_no_code_though_its_curve_is_missed(shape):
    age = draws(2).integers(18, 90, ROWS)
    found = warned(
        confounded_by(shape((age - 54) / 15) / 2 if shape is np.square else shape((age - 54) / 15), x=age)
    )

    assert list(found) == ["unbalanced"]
    assert "left 'x' unbalanced" in found["unbalanced"]


def test_ages_and_counts_are_quiet():
    age, visits = draws(2).integers(18, 90, ROWS), draws(3).negative_binomial(1, 0.2, ROWS)
    table = confounded_by((age - 54) / 30 + (visits - 4) / 8, x=age, visits=visits)

    assert not warned(table, covariates=["x", "visits"])


def test_a_covariate_that_the_exposures_model_lacks_is_unbalanced():
    table = plain().assign(z=draws().normal(size=ROWS))
    assert "left 'x' unbalanced" in warned(table, covariates=["z", "x"], exposure_model="z")["unbalanced"]


@pytest.mark.parametrize("estimand", ["ato", "att"])
def test_balance_is_judged_by_the_estimands_own_weights(estimand):
    x = draws(2).exponential(size=ROWS)
    assert not warned(confounded_by(-5 * x, x=x), estimand=estimand)


@pytest.mark.parametrize(
    ("column", "value", "rows"),
    [("a", -999, 80), ("a", 9, 80), ("x", -999, 40), ("x", 1e6, 1), ("x", -50, 800), ("y", 9999, 2)],
)
def test_wild_values_are_given_with_their_counts(column, value, rows):
    text = warned(spoilt(column, value, rows))["wild_values"]

    assert text.startswith(f"{column!r} has")
    assert f": {value:.0f} in {rows} row" in text


def test_a_wild_date_is_shown_as_one():
    days = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(draws().integers(365, size=ROWS), "D"))
    table = spoilt("day", pd.Timestamp("1900-01-01"), 30, plain().assign(day=days))
    assert (
        "2024-01-01 to 2024-12-30: 1900-01-01 in 30 rows"
        in warned(table, covariates=["x", "day"])["wild_values"]
    )


def by_level(effects):
    level = draws().integers(len(effects), size=ROWS)
    return plain().assign(a=level, y=plain()["y"] - 2 * plain()["a"] + np.array(effects)[level])


def test_an_effect_that_rises_and_falls_is_not_one_slope():
    assert "'a'" in warned(by_level([0, 3, -3, 1]))["effect_turns"]
    assert not warned(by_level([0, 3, 3, 3.5]))
    assert not warned(by_level([0, 0, 0, 0]))


def test_a_pandas_category_as_the_exposure_gets_a_row_for_each_level():
    table = by_level([0, 3, -3, 1]).astype({"a": "category"})
    rows = estimate(table, exposure="a", outcome="y", covariates="x", learner="glm").to_pandas()

    assert rows["estimate"].tolist() == pytest.approx([3, -3, 1], abs=0.15)
    assert not any(map(len, rows["warnings"]))


@pytest.mark.parametrize(
    ("derive", "settings", "named"),
    [
        ({"big": "y > 1"}, {"outcome": "big", "covariates": ["x", "y"]}, "'y'"),
        ({"cents": "100 * y"}, {"covariates": ["x", "cents"]}, "'cents'"),
        ({"size": "exp(-y)"}, {"covariates": ["x", "size"]}, "'size'"),
        (
            {"big": "y > 1", "said": "if(y > 1, 'won', 'lost')"},
            {"outcome": "big", "covariates": "said"},
            "'said'",
        ),
        ({"gain": "y - x"}, {"outcome": "gain", "covariates": ["x", "y"]}, "'x', 'y'"),
    ],
)
def test_a_covariate_made_from_the_outcome_is_named(derive, settings, named):
    assert f"determined by {named}," in warned(plain(), derive=derive, **settings)["outcome_determined"]


@pytest.mark.parametrize("spread", [1, 10, 200])
def test_a_baseline_is_quiet_however_much_it_explains(spread):
    before = spread * draws().normal(size=ROWS)
    table = plain().assign(before=before, after=before + plain()["y"], gain=plain()["y"] - before / 2)

    assert not warned(table, outcome=["gain", "after"], covariates=["x", "before"])


def test_a_propensity_that_does_not_fit():
    table = plain().assign(other=1 - plain()["chance"], rare=draws().random(ROWS) < 0.1)
    table["level"] = draws(3).choice(["p", "q", "r"], ROWS)
    levels = {"exposure": "level", "reference": "p"}

    assert (
        "(column 'other') does not fit 'a'"
        in warned(table, propensity="other", covariates=[])["propensity_misfit"]
    )
    assert "chance of 90.0%" in warned(table, exposure="rare", propensity=0.9)["propensity_misfit"]
    assert "propensity_misfit" in warned(table, **levels, propensity={"p": 0.5, "q": 0.25, "r": 0.25})
    assert "'x'" in warned(table, propensity=0.5)["unbalanced"]
    assert not warned(table, propensity="chance")
    assert not warned(table, exposure="rare", propensity=0.1, n=1000)
    assert not warned(table, **levels, propensity={"p": 0.34, "q": 0.33, "r": 0.33})


def test_a_large_share_filled_in_is_stated_and_warned_of():
    table = spoilt("x", np.nan, ROWS // 2)

    assert "'x' on 50% of the rows" in warned(table, missing="model")["much_filled_in"]
    assert not warned(spoilt("x", np.nan, ROWS // 100), missing="model")


@pytest.mark.parametrize("slip", ["North", "north.", " north", "nor-th"])
def test_categories_that_differ_only_in_spelling_are_named(slip):
    table = spoilt("side", slip, 1, plain().assign(side=draws().choice(["north", "south"], ROWS)))
    assert f"'north', {slip!r}" in warned(table, covariates=["x", "side"])["alike_categories"]


def test_signs_and_decimals_tell_categories_apart():
    labels = ["A+", "A-", "A", "1.5", "15", "-1", "1", "<5", ">5", "C#", "C", "1-2", "12"]
    assert not warned(plain().assign(kind=draws().choice(labels, ROWS)), covariates=["x", "kind"])


def test_a_covariate_that_one_arm_lacks_is_named_in_the_refusal():
    table = plain().assign(z=plain()["x"].where(plain()["a"] == 0))
    with pytest.raises(DataError, match=r"one arm is empty.* in 'z'"):
        first_row(table, covariates=["x", "z"])


def test_a_level_that_lacks_a_covariate_does_not_vanish_in_silence():
    table = spoilt("a", 2, 100).assign(z=np.where(np.arange(ROWS) < 100, np.nan, draws().normal(size=ROWS)))
    text = warned(table, covariates=["x", "z"], categorical="a")["level_dropped"]

    assert "no estimate for '2' of 'a'" in text
    assert "100 in 'z'" in text


def test_the_details_say_what_was_read_and_name_no_rare_category():
    table = spoilt("x", np.nan, 80).assign(who=["Ada", *["north", "south", "south"] * ROWS][:ROWS])
    row = first_row(table, covariates=["x", "who"], missing="model")
    a, y, x, who = details_of(row)["columns"]

    assert (a["role"], a["read_as"], a["names"]) == ("exposure", "category", ["0", "1"])
    assert y["range"] == pytest.approx([table["y"].min(), table["y"].max()], rel=1e-5)
    assert (x["read_as"], x["missing"], x["kept_missing"]) == ("number", 0.01, pytest.approx(0.01))
    assert (who["levels"], who["names"]) == (3, ["south", "north"])
    assert "Ada" not in row["details"]


def test_an_amount_with_no_reference_is_checked_too():
    def priced(table, pull):
        price = 10 + pull + draws(6).normal(size=ROWS)
        return table.assign(a=price, y=2 * price + 2 * pull + draws(7).normal(size=ROWS))

    x, store = plain()["x"], stores()["x"]
    turning = by_level([0, 3, -3, 1])

    assert not warned(priced(plain(), x))
    assert list(warned(priced(plain(), x**2))) == ["unbalanced"]
    assert list(warned(priced(stores(), draws(3).normal(size=300)[store]))) == ["number_is_code"]
    assert list(warned(turning.assign(a=turning["a"] + 1))) == ["effect_turns"]


def codes_in(table, **settings):
    return codes_of(row_of(table, **{"covariates": "x"} | settings))


@pytest.mark.parametrize("value", ["0", "'north'", "x > 99"])
def test_a_constant_covariate_is_named(value):
    found = row_of(plain(), covariates=["x", "flat"], derive={"flat": value})
    assert codes_of(found) == ["constant_covariate"]
    assert "'flat'" in warnings_of(found)
    assert codes_in(plain().eval("twin = 2 * x"), covariates=["x", "twin"]) == []


def priced(price):
    return plain().assign(a=price, y=lambda rows: rows["x"] - 2 * price + draws(5).normal(size=ROWS))


@pytest.mark.parametrize("estimand", [None, "slope"])
def test_a_few_zeros_far_from_the_prices_are_wild(estimand):
    table = spoilt("a", 0, 80, priced(draws().uniform(8, 34, ROWS)))
    assert "8.0" in warnings_of(found := row_of(table, covariates="x", estimand=estimand))
    assert "wild_values" in codes_of(found)
    assert "wild_values" not in codes_in(table, estimand="npvi")
    assert "wild_values" not in codes_in(priced(draws().poisson(4, ROWS)), estimand=estimand)


def test_zeros_among_other_amounts_explain_the_default_and_offer_the_slope():
    table = spoilt("a", 0, 200, priced(draws().normal(-0.2, 0.1, ROWS)))
    assert "`estimand: slope`" in warnings_of(row_of(table, covariates="x"))
    assert codes_in(table, estimand="npvi") == []
    assert codes_in(spoilt("a", 0, 4_000, priced(draws().uniform(1, 5, ROWS)))) == []


def test_a_shift_off_a_grid_of_prices_is_unsupported():
    table = priced(draws().integers(40, size=ROWS) + 0.99)
    assert codes_in(table, estimand="shift", shift=0.25) == ["shift_unsupported"]
    assert codes_in(table, estimand="shift", shift=1) == []


def test_poor_overlap_names_its_covariate_and_offers_only_what_can_be_done():
    table = plain().assign(
        noise=draws().normal(size=ROWS), tier=np.where(plain().index < 800, "gold", "plain")
    )
    table = spoilt("a", 1, 800, table)
    text = warnings_of(row_of(table, covariates=["noise", "x", "tier"]))
    assert "stand out most by 'tier'." in text
    assert "`estimand: ato`" in text
    levels = table.assign(a=table["a"] + (table.index % 2) * table["a"])
    text = " ".join(rows_of(levels, covariates=["x", "tier"], categorical="a")["warnings"].sum())
    assert "Poor overlap" in text
    assert "`estimand: ato`" not in text


def test_the_row_that_carries_the_variance_is_named_with_the_share_that_is_stored():
    table = spoilt("y", 512.25, 1).assign(a=np.where(plain()["a"] == plain()["a"][0], "New", "Old"))
    found = row_of(table, covariates="x", reference="Old", n=1_000, score_n=ROWS)
    share = details_of(found)["diagnostics"]["influence"]["share_of_variance"][0]
    (text,) = (each for each in found["warnings"] if each.startswith("One row"))
    assert f"{share:.0%} of the variance" in text
    assert "a = New and y = 512.25" in text
    assert "Raise `n`" not in text


def test_more_rows_are_advised_only_where_there_are_some():
    table = plain().assign(shop=(plain().index % 1_000).astype(str))
    assert "Raise `n`" in warnings_of(row_of(table, covariates=["x", "shop"], n=1_000))
    text = warnings_of(row_of(table[:1_000], covariates=["x", "shop"]))
    assert "1,000 categories" in text
    assert "Raise `n`" not in text


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
def test_the_stored_balance_has_the_estimands_own_weights(estimand):
    table = plain().eval("x2 = x * x")
    row = row_of(table, covariates=["x", "x2"], exposure_model="x", estimand=estimand)
    found = next(each for each in details_of(row)["diagnostics"]["balance"] if each["covariate"] == "x2")
    g = smf.logit("a ~ x", table).fit(disp=0).predict()
    tilt = {"ate": 1, "att": g, "atc": 1 - g, "ato": g * (1 - g)}[estimand]
    arms = table.groupby("a")["x2"]
    after = [
        np.average(table["x2"], weights=tilt * each) for each in ((1 - table["a"]) / (1 - g), table["a"] / g)
    ]
    assert found["after"] == pytest.approx((after[1] - after[0]) / arms.var(ddof=0).mean() ** 0.5, abs=1e-3)
    assert found["means"] + found["spreads"] == pytest.approx([*arms.mean(), *arms.std(ddof=0)])
