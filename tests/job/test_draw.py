"""Which rows are drawn: ids, strata of every size, rare rows, and tables no larger than the sample."""

import numpy as np
import pandas as pd
import pytest

from survtmle_spark import DataError, draw_sample, estimate_from_sample
from tests.tables import (
    ATE,
    QUESTION,
    assert_near,
    assert_same,
    confounded,
    details_of,
    expit,
    row_of,
    rows_of,
    strata_of,
    warnings_of,
)

TABLE = confounded()


@pytest.mark.parametrize("sampler", ["pareto", "rejective"])
def test_with_an_id_the_order_of_the_rows_does_not_matter(sampler):
    settings = {"id": "key", "n": 1_000, "sampler": sampler}
    found = row_of(TABLE.sample(frac=1, random_state=0), **settings)
    assert_same(found, row_of(TABLE, **settings), rel=1e-12)
    assert found["n_sampled"] == 1_000
    assert found["estimate"] != row_of(TABLE, seed=2, **settings)["estimate"]


def test_equal_rows_without_an_id_are_drawn_independently():
    distinct = confounded(500)
    table = distinct.iloc[np.arange(200_000) % 500]
    assert draw_sample(table, design="uniform", n=10_000)["key"].nunique() == 500
    # With 20 draws to each distinct row, the target is the fit on the distinct rows.
    assert_near(row_of(table, n=10_000), row_of(distinct)["estimate"], std_error_below=0.03)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (TABLE["key"].replace(5_999, 17), "`id` repeats on some rows, such as key=17"),
        (TABLE["key"].astype("Int64").mask(TABLE["key"] == 9), "`id` is null on some rows, such as key=null"),
        (TABLE["region"], "repeats .* key='(north|south|west)'"),
    ],
)
def test_an_id_that_repeats_or_is_null_is_refused_with_an_example(key, message):
    with pytest.raises(DataError, match=message):
        row_of(TABLE.assign(key=key), id="key", n=500)


@pytest.mark.parametrize("dtype", ["int32", "uint64", "Int64", "int64[pyarrow]", "category", object])
def test_the_width_of_an_integer_id_does_not_change_the_sample(dtype):
    found, expected = (
        draw_sample(each, id="key", design="uniform", n=100) for each in (TABLE.astype({"key": dtype}), TABLE)
    )
    assert list(found.index) == list(expected.index)


def test_an_id_beyond_64_bits_works():
    table = TABLE.assign(key=[10**30 + each for each in range(len(TABLE))])
    assert draw_sample(table, id="key", design="uniform", n=100)["key"].nunique() == 100


@pytest.mark.parametrize("method", ["default", "paper"])
def test_tiny_and_null_strata_are_represented(method):
    site = np.select([TABLE["key"] < 3, TABLE["key"] < 300], ["tiny", None], "large")
    strata = strata_of(row_of(TABLE.assign(site=site), strata="site", n=500, pilot_n=100, method=method))
    assert {label: each["rows"] for label, each in strata.items()} == {
        "site=tiny": 3,
        "site=(missing)": 297,
        "site=large": 5_700,
    }
    assert (strata["site=tiny"]["p"], strata["site=tiny"]["sampled"]) == (1, 3)
    assert strata["site=(missing)"]["p"] >= 20 / 297 - 1e-9
    assert sum(each["sampled"] for each in strata.values()) == 500


def test_fifty_thousand_strata_are_pooled():
    table = confounded(100_000).assign(shop=lambda rows: rows["key"] % 50_000)
    found = row_of(table, strata="shop", categorical="shop", n=5_000)
    assert "small strata were pooled" in warnings_of(found)
    assert len(strata_of(found)) < 5_000 / 2
    assert (found["n_rows"], found["n_sampled"]) == (100_000, 5_000)
    assert_near(found, ATE, std_error_below=0.06)


def test_numeric_strata_with_many_values_are_cut_at_their_deciles():
    table = TABLE.assign(spend=TABLE["key"].mask(TABLE["key"] >= 5_000) + 1)
    rows = {label: each["rows"] for label, each in strata_of(row_of(table, strata="spend", n=1_000)).items()}
    assert rows.pop("spend=(missing)") == 1_000
    assert list(rows.values()) == [500] * 10
    assert {"spend=(-inf .. 500]", "spend=(4500 .. inf]"} < rows.keys()


def test_a_rare_exposure_is_sought_out():
    rng = np.random.default_rng(0)
    w = rng.normal(size=600_000)
    a = rng.random(len(w)) < expit(0.5 * w) / 1_000
    table = pd.DataFrame({"w": w, "a": a, "y": 2 * w + ATE * a + rng.normal(size=len(w))})
    found = row_of(table, covariates="w", n=3_000)
    assert strata_of(found)["a=1"]["sampled"] == a.sum()
    assert details_of(found)["design"]["kind"] == "optimal"
    assert_near(found, ATE, std_error_below=1.5 / a.sum() ** 0.5)


def test_a_rare_arm_stays_apart_when_many_subgroups_are_pooled():
    table = confounded(100_000).assign(a=lambda rows: rows["key"] < 100, shop=lambda rows: rows["key"] % 50)
    sample = draw_sample(table, by="shop", n=1_000, design="uniform", **QUESTION)
    (p,) = set(sample["inclusion_probability"][sample["a"]])
    assert p == 1  # A subgroup's two exposed rows are below a stratum's floor. In one pool p would be 0.01.


def test_a_rare_outcome_is_sought_out():
    rng = np.random.default_rng(0)
    w = rng.normal(size=600_000)
    a = rng.random(len(w)) < expit(0.5 * w)
    y = rng.random(len(w)) < expit(w) * (1 + 2 * a) / 2_000
    found = rows_of(
        pd.DataFrame({"w": w, "a": a, "y": y}), covariates="w", n=5_000, estimand=["ate", "risk_ratio"]
    )
    assert_near(found.iloc[0], 1 / 2_000, std_error_below=1e-4)  # a plain sample's is 6e-4
    assert abs(np.log(found["estimate"][1] / 3)) < 4 * found["std_error"][1] < 0.8


@pytest.mark.parametrize("n", [6_000, 10**9])
def test_a_table_no_larger_than_n_is_taken_whole(n):
    sample = draw_sample(TABLE, n=n, **QUESTION)
    assert sorted(sample["key"]) == list(TABLE["key"])
    assert set(sample["weight"]) == set(sample["inclusion_probability"]) == {1}


@pytest.mark.parametrize("sampler", ["pareto", "rejective"])
@pytest.mark.parametrize("n", [4_999, 5_001, 5_999])
def test_a_sample_that_needs_the_pilots_rows_gets_them(n, sampler):
    sample = draw_sample(TABLE, n=n, pilot_n=1_000, sampler=sampler, **QUESTION)
    assert len(sample) == sample["key"].nunique() == n
    assert sample["weight"].sum() == pytest.approx(len(TABLE))


def test_the_two_halves_give_the_whole_jobs_result_and_overwrite_no_column(caplog):
    table = TABLE.rename(columns={"w": "weight", "region": "stratum"})
    # A numeric outcome is scaled by its range, which a sample knows less well than its table.
    question = QUESTION | {"outcome": "event", "covariates": ["weight", "stratum"]}
    sample = draw_sample(table, n=1_000, **question)
    pd.testing.assert_frame_equal(sample[table.columns], table.loc[sample.index])
    assert "the sample's is named 'weight_'" in caplog.text
    found = estimate_from_sample(sample, weight="weight_", stratum="stratum_", **question).to_pandas()
    assert_same(found, row_of(TABLE, outcome="event", n=1_000))
