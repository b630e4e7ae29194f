"""Synthetic tables whose true effects are known, and short ways to ask about them."""

import json

import numpy as np
import pandas as pd
import pytest

from survtmle_spark import estimate

ATE = 2.0
NPVI = 0.5
REGIONS = np.array(["north", "south", "west"], dtype=object)
QUESTION = {"exposure": "a", "outcome": "y", "covariates": ["w", "region"], "learner": "glm"}


def expit(logits):
    return 1 / (1 + np.exp(-logits))


def confounded(rows=6_000, seed=0):
    """`a` raises `y` by ATE, and each unit of `dose` raises `response` by NPVI. `w` confounds both.

    `a` raises the chance of `event` by 0.2, from a mean of 0.3. `chance` is P(a = 1).
    """
    rng = np.random.default_rng(seed)
    w, region = rng.normal(size=rows), rng.integers(3, size=rows)
    chance = expit(0.6 * w + 0.4 * (region - 1))
    a = rng.binomial(1, chance)
    dose = a * rng.uniform(0.5, 6, rows)
    untreated = 2 * w + region + rng.normal(size=rows)
    return pd.DataFrame(
        {
            "key": np.arange(rows, dtype=np.int64),
            "w": w,
            "region": REGIONS[region],
            "chance": chance,
            "a": a,
            "dose": dose,
            "y": untreated + ATE * a,
            "response": untreated + NPVI * dose,
            "event": rng.binomial(1, 0.2 + 0.2 * expit(w) + 0.2 * a),
        }
    )


def with_gaps(table, seed=0):
    """`y` is missing at random, mostly where `w` is high; `w` and `region` completely at random."""
    rng = np.random.default_rng(seed)
    return table.assign(
        y=table["y"].mask(rng.random(len(table)) < 0.5 * expit(table["w"])),
        w=table["w"].mask(table["key"] % 97 == 0),
        region=table["region"].where(table["key"] % 89 != 0, None),
    )


def on_spark(spark, table):
    """NaN becomes null."""
    import pyarrow as pa

    from survtmle_spark.io.spark.transfer import distribute

    return distribute(spark, pa.Table.from_pandas(table, preserve_index=False))


def rows_of(table, **settings):
    return estimate(table, **QUESTION | settings).to_pandas()


def row_of(table, **settings):
    (row,) = (row for _, row in rows_of(table, **settings).iterrows())
    return row


def details_of(row):
    return json.loads(row["details"])


def strata_of(row):
    return {each["label"]: each for each in details_of(row)["design"]["strata"]}


def warnings_of(row):
    return " ".join(row["warnings"])


def codes_of(row):
    return details_of(row)["warning_codes"]


def assert_near(row, truth, *, std_error_below):
    """The bound on the standard error keeps a wide interval from passing."""
    assert 0 < row["std_error"] < std_error_below
    assert abs(row["estimate"] - truth) < 4 * row["std_error"]


def assert_same(found, expected, rel=1e-7):
    """Two rows, or two tables of them."""
    for name in ("estimate", "std_error", "n_rows", "n_excluded", "n_sampled"):
        assert np.ravel(found[name]) == pytest.approx(np.ravel(expected[name]), rel=rel, nan_ok=True), name
