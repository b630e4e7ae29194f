"""Awkward tables through the whole job on Spark. tests/local has the wider coverage, on pandas."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from survtmle_spark import DataError, draw_sample, estimate_from_sample
from tests.tables import (
    ATE,
    NPVI,
    QUESTION,
    assert_near,
    assert_same,
    confounded,
    details_of,
    on_spark,
    row_of,
    rows_of,
    strata_of,
    warnings_of,
)

TABLE = confounded()
DRAW = {"id": "key", "n": 1_000, "pilot_n": 300}


@pytest.fixture(scope="module")
def table(spark):
    return on_spark(spark, TABLE)


def test_the_estimate_is_right_and_that_of_pandas(table):
    settings = DRAW | {"exposure": "dose", "outcome": "response", "derive": "z=w * 2", "where": "z > -4"}
    found, expected = row_of(table.repartition(3), **settings), row_of(TABLE, **settings)
    assert_same(found, expected)
    assert strata_of(found).keys() == strata_of(expected).keys()
    assert (found["estimand"], found["n_rows"], found["n_sampled"]) == (
        "npvi",
        (TABLE["w"] > -2).sum(),
        1_000,
    )
    assert_near(found, NPVI, std_error_below=0.03)


def test_every_column_type_is_used_as_a_number(spark):
    key = TABLE["key"]
    start = pd.Timestamp("2026-03-29 00:30:00.25")
    typed = TABLE.assign(
        a=TABLE["a"] == 1,
        single=(key % 5).astype(np.float32),
        byte=(key % 7).astype(np.int8),
        flag=key % 2 == 0,
        money=[Decimal(int(each) % 11) / 4 for each in key],
        day=[datetime.date(2026, 1, 1 + each % 13) for each in key],
        moment=(start + pd.to_timedelta(key % 17, "h")).dt.tz_localize("UTC"),
        clock=key % 19,
    )
    moduli = {"single": 5, "byte": 7, "flag": 2, "money": 11, "day": 13, "moment": 17, "clock": 19}
    settings = DRAW | {"covariates": ["w", "region", *moduli]}
    # A linear model is the same under any shift and scale of its covariates.
    expected = row_of(TABLE.assign(**{name: key % each * 1.0 for name, each in moduli.items()}), **settings)
    clock = F.expr("make_timestamp_ntz(2026, 3, 29, int(clock), 30, 0)")
    assert_same(row_of(on_spark(spark, typed).withColumn("clock", clock), **settings), expected, rel=1e-5)
    assert_same(row_of(typed, **settings), expected, rel=1e-5)


def test_nested_columns_are_refused_together(table):
    nested = {"array": F.array("w"), "map": F.create_map("key", "w"), "struct": F.struct("w")}
    with pytest.raises(DataError, match="3 problems") as refusal:
        row_of(table.withColumns(nested), covariates=list(nested))
    for name in nested:
        assert f"column {name!r} has the type {name}, which cannot be used" in str(refusal.value)


def test_odd_names_through_the_draw_and_then_the_estimator(table):
    names = {"key": "c1", "w": "weight", "region": "stratum", "a": "took `it`.today", "event": "é y; --"}
    odd = table.toDF(*(names.get(name, name) for name in TABLE.columns))
    question = QUESTION | {
        "exposure": names["a"],
        "outcome": names["event"],
        "covariates": ["weight", "stratum"],
    }
    sample = draw_sample(odd, **question | DRAW | {"id": "c1"})
    assert list(sample["weight"]) == list(TABLE["w"][sample["c1"]])
    found = estimate_from_sample(sample, weight="weight_", stratum="stratum_", **question).to_pandas()
    assert_same(found, row_of(TABLE, outcome="event", **DRAW))


def test_null_nan_and_infinity_are_missing_and_counted_by_column(table):
    spoilt = {
        "w": "case key when 0 then null when 1 then double('nan') when 2 then double('inf') else w end",
        "y": "case when key in (2, 3) then double('-inf') when key = 4 then double('nan') else y end",
        "a": "case when key = 5 then 'N/A' when key = 6 then null when a = 1 then ' YES' else 'no' end",
        "region": "case when key = 7 then null when region = 'north' then 'NA' else region end",
    }
    found = row_of(table, derive=spoilt, **DRAW)
    assert details_of(found)["missing"] == {"w": 3, "y": 3, "a": 2, "region": 1}
    assert (found["n_rows"], found["n_excluded"]) == (len(TABLE) - 8, 8)
    assert found["estimate"] == pytest.approx(row_of(TABLE[8:], **DRAW)["estimate"])


@pytest.mark.once
def test_tiny_null_and_banded_strata_and_subgroups_match_pandas(spark):
    site = np.select([TABLE["key"] < 3, TABLE["key"] < 40], ["tiny", None], "large")
    table = TABLE.assign(site=site, even=TABLE["key"] % 2 == 0)
    settings = DRAW | {"strata": ["site", "w"], "by": "even", "outcome": ["y", "event"], "n": 2_000}
    found, expected = rows_of(on_spark(spark, table), **settings), rows_of(table, **settings)
    assert_same(found, expected)
    strata = strata_of(found.iloc[0])
    assert strata.keys() == strata_of(expected.iloc[0]).keys()
    for start, rows in (("site=tiny", 3), ("site=(missing)", 37)):
        assert sum(each["sampled"] for label, each in strata.items() if label.startswith(start)) == rows


@pytest.mark.once
def test_numeric_strata_that_only_start_with_few_values_are_banded(spark):
    table = TABLE.assign(spend=np.maximum(TABLE["key"] - 2_000, 0))
    settings = DRAW | {"strata": "spend", "design": "uniform"}
    found = row_of(on_spark(spark, table), **settings)
    assert strata_of(found) == strata_of(row_of(table, **settings))
    assert strata_of(found)["spend=(-inf .. 0]"]["rows"] == 2_001


@pytest.mark.slow
def test_fifty_thousand_strata_are_pooled(spark):
    table = confounded(100_000).assign(shop=lambda rows: "shop " + (rows["key"] % 50_000).astype(str))
    found = row_of(on_spark(spark, table), strata="shop", id="key", n=5_000)
    assert "small strata were pooled" in warnings_of(found)
    assert len(strata_of(found)) < 5_000 / 2
    assert_near(found, ATE, std_error_below=0.06)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"where": "w > 100"}, "`where` leaves no rows"),
        pytest.param({"where": "false"}, "leaves no rows", marks=pytest.mark.once),
        pytest.param(
            {"where": "a = 1"}, "'a' has only the value 1 .* one arm is empty", marks=pytest.mark.once
        ),
        pytest.param(
            {"derive": "w=null"}, "Every row has a missing value: 6,000 in 'w'", marks=pytest.mark.once
        ),
        pytest.param({"strata": "region", "max_strata": 2}, "raise `max_strata`", marks=pytest.mark.once),
    ],
)
def test_a_table_that_cannot_answer_is_refused(table, settings, message):
    with pytest.raises(DataError, match=message):
        row_of(table, **settings)
