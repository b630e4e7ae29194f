"""Exposures with several levels, relative changes, the overlap's effect, and intervals that hold together.

The births are Cattaneo's (2010), as statsmodels ships them.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels

from survtmle_spark import DataError, Estimand, Targeted, estimate
from survtmle_spark.simulation.processes.binary import BINARY_PROCESSES, BinaryProcess
from survtmle_spark.simulation.processes.levels import LevelProcess
from tests.tables import (
    assert_near,
    assert_same,
    codes_of,
    confounded,
    details_of,
    row_of,
    rows_of,
    strata_of,
)

LAW = LevelProcess()
TABLE = LAW.table(np.random.default_rng(0), 30_000)
GLM = {**LAW.question, "outcome_model": "A * W1 + np.sin(2 * W1) + abs(W2)"}


def assert_true(rows, std_error_below):
    for _, row in rows.iterrows():
        assert_near(row, LAW.truth(row["estimand"]), std_error_below=std_error_below)


def test_smoking_and_birth_weight_match_an_augmented_multinomial_logit():
    births = pd.read_csv(Path(statsmodels.__file__).parent / "treatment/tests/results/cataneo2.csv")
    question = {
        "exposure": "msmoke",
        "outcome": "bweight",
        "covariates": ["mmarried_", "mage", "fbaby_", "medu"],
    }
    found = rows_of(births, **question, reference="0 daily", estimand=["ate", "means"]).set_index("estimand")
    # AIPW from statsmodels: MNLogit, and one OLS for each level.
    expected = {"1-5 daily": (-179.34, 42.54), "6-10 daily": (-242.35, 37.79), "11+ daily": (-247.94, 30.99)}
    assert list(found.index[:3]) == [f"ate[{level} vs 0 daily]" for level in expected]
    for (_, row), (value, std_error) in zip(found.iterrows(), expected.values(), strict=False):
        assert row["estimate"] == pytest.approx(value, abs=0.2 * std_error)
        assert row["std_error"] == pytest.approx(std_error, rel=0.1)
    assert found["estimate"]["mean[0 daily]"] == pytest.approx(
        3403.58, abs=0.2 * found["std_error"]["mean[0 daily]"]
    )


def test_one_sample_serves_every_level_and_seeks_out_the_rare_one():
    found = rows_of(TABLE, **LAW.question, learner="auto", estimand=["ate", "lift", "means"], n=3_000)
    assert list(found["estimand"][[0, 3, 6]]) == ["ate[b vs a]", "lift[b vs a]", "mean[a]"]
    assert_true(found, 0.05)
    rare = strata_of(found.iloc[0])["A=d"]
    assert rare["sampled"] / 3_000 > 2 * rare["rows"] / len(TABLE)
    assert details_of(found.iloc[2])["estimand"] == {"name": "ate", "built_in": True, "level": "d"}


@pytest.mark.parametrize(
    "settings",
    [
        {"n": 3_000, "score_n": 6_000, "whole_table": True},
        {"half_width": 0.1},
        {"n": 5_000, "missing": "model", "derive": "Y=if(W2 > 1 and W1 > 0 and key % 2 = 0, null, Y)"},
        {"n": 5_000, "cluster": "store", "survey_weight": "wt"},
    ],
    ids=lambda settings: list(settings)[-1],
)
def test_levels_work_with_the_other_settings(settings):
    key = np.arange(len(TABLE))
    assert_true(rows_of(TABLE.assign(key=key, store=key % 500, wt=1 + key % 3), **GLM, **settings), 0.09)


def test_codes_and_words_give_the_same_answer():
    words, question = rows_of(TABLE, **LAW.question, n=30_000), LAW.question | {"reference": 10, "n": 30_000}
    codes = TABLE.assign(A=10 * (1 + TABLE["A"].cat.codes))
    for found in (
        rows_of(codes, **question, categorical="A"),
        rows_of(codes.astype({"A": "category"}), **question),
    ):
        assert found["estimand"][0] == "ate[20 vs 10]"
        assert_same(found, words)


def test_known_shares_take_the_place_of_the_models():
    rng = np.random.default_rng(0)
    table = confounded(9_000).assign(arm=rng.choice(["A", "B", "C"], 9_000, p=[0.5, 0.25, 0.25]))
    table["y"] += table["arm"] == "C"
    found = rows_of(table, exposure="arm", reference="A", propensity="A=0.5,B=0.25,C=0.25")
    assert list(details_of(found.iloc[0])["learners"]) == ["outcome"]
    assert_near(found.iloc[0], 0, std_error_below=0.05)
    assert_near(found.iloc[1], 1, std_error_below=0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reference": None}, "has 4 values: 'a' .* Set `reference`"),
        (
            {"estimand": "att"},
            "`att` compares two values of the exposure, and 'A' has more levels. Use `ate`",
        ),
        ({"method": "paper"}, "Leave `method` out"),
        ({"propensity": 0.5}, "Give each one's share"),
        ({"propensity": {"a": 0.5, "b": 0.5}}, "the levels of 'A' are 'a', 'b', 'c', 'd'"),
        ({"derive": "A=cast(cast(W1 * 20 as int) as string)"}, "at most 50 can be compared"),
        ({"derive": "A=W1", "categorical": "A", "reference": None}, "in its first rows alone"),
    ],
)
def test_what_levels_cannot_do_is_refused(settings, message):
    with pytest.raises(DataError, match=message):
        rows_of(TABLE, **LAW.question | settings)


def test_lift_is_the_ratio_of_the_means_less_one_and_needs_a_positive_mean():
    table = pd.DataFrame(
        {"a": np.repeat([1, 1, 0, 0], [30, 70, 20, 180]), "y": np.repeat([1, 0, 1, 0], [30, 70, 20, 180])}
    )
    found = row_of(table, covariates=[], estimand="lift")
    katz = np.sqrt(1 / 30 - 1 / 100 + 1 / 20 - 1 / 200)
    assert (found["estimate"], found["std_error"]) == pytest.approx((2, 3 * katz))
    below = row_of(table.eval("y = y - 0.5"), covariates=[], estimand="lift")
    assert np.isnan(below["estimate"])
    assert "clearly above 0" in below["warnings"][0]


def test_the_overlaps_effect_is_the_cure_for_poor_overlap():
    law = BINARY_PROCESSES["poor_overlap"]
    table = law.table(np.random.default_rng(0), 5_000)
    ate, ato = (
        row
        for _, row in estimate(table, **BinaryProcess.question, estimand=["ate", "ato"])
        .to_pandas()
        .iterrows()
    )
    assert "poor_overlap" in codes_of(ate)
    assert "`estimand: ato`" in " ".join(ate["warnings"])
    assert "poor_overlap" not in codes_of(ato)
    assert_near(ato, law.truth("ato"), std_error_below=0.09)


def test_simultaneous_intervals_widen_by_less_than_independent_ones_would():
    alone, together = (rows_of(TABLE, **GLM, n=3_000, simultaneous=each) for each in (False, True))
    assert_same(together, alone)
    critical = (together["ci_upper"] - together["estimate"]) / together["std_error"]
    assert critical.tolist() == pytest.approx([2.349] * 3, abs=0.03)  # Dunnett's, for equally precise arms


def test_a_users_estimand_may_have_the_name_of_a_newer_built_in_one():
    own = Estimand("lift", lambda fit: Targeted(0.5, fit.outcome - fit.weight @ fit.outcome))
    result = estimate(confounded(500), exposure="a", outcome="y", estimand=own, learner="glm")
    assert "The estimate of lift, for a and y, is 0.5" in result.summary()


@pytest.mark.parametrize("engine", ["embedded", "spark"])
def test_a_level_is_named_by_its_commonest_spelling(engine, request):
    table = confounded(3_000)
    spelt = np.where(table["a"], np.where(table["key"] % 2, "B", "Drug C"), "A")
    table["a"] = np.where(table["key"] % 7, spelt, np.char.add(np.char.lower(spelt), " "))
    table = request.getfixturevalue("spark").createDataFrame(table) if engine == "spark" else table
    found = rows_of(table, reference="a", estimand=["ate", "means"], id="key", n=1_000)
    assert list(found["estimand"]) == [
        "ate[B vs A]",
        "ate[Drug C vs A]",
        "mean[A]",
        "mean[B]",
        "mean[Drug C]",
    ]
    assert details_of(found.iloc[0])["question"]["reference"] == "A"
