import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit

from survtmle_spark import DataError, Result, SettingsError, estimate, estimate_from_sample
from survtmle_spark.analyses.sensitivity import ConfoundedEstimate, e_value
from survtmle_spark.results.storage.results import SCHEMA
from tests.analyses import doubleml_values

pytestmark = pytest.mark.once

TABLE = doubleml_values.table()
QUESTION = {"exposure": "a", "outcome": "y", "covariates": doubleml_values.COVARIATES, "learner": "glm"}
BOUNDS = ["lower", "upper", "ci_lower", "ci_upper"]


def stored(result):
    return [json.loads(each).get("sensitivity") for each in result.to_pandas().details]


@pytest.fixture(scope="module")
def result():
    return estimate_from_sample(TABLE, **QUESTION, benchmark=["age", "noise"])


@pytest.mark.parametrize("estimand", ["ate", "att", "slope"])
def test_the_figures_are_doublemls(estimand):
    theirs = json.loads(doubleml_values.STORED.read_text())[estimand]
    question = QUESTION | {"exposure": "price" if estimand == "slope" else "a"}
    result = estimate_from_sample(TABLE, **question, estimand=estimand, benchmark="age")
    (ours,), bounds = stored(result), result.sensitivity(*doubleml_values.SHARES)
    assert ours["residual_variance"] == pytest.approx(theirs["sigma2"], rel=1e-5)
    assert ours["representer_variance"] == pytest.approx(theirs["nu2"], rel=1e-5)
    (age,) = ours["benchmarks"]
    assert [age["outcome_share"], age["exposure_share"]] == pytest.approx(theirs["age"], rel=1e-4)
    # Ours is targeted and theirs is one step, so the estimates differ a little, and all else with them.
    assert bounds.loc[0, BOUNDS].tolist() == pytest.approx([theirs[each] for each in BOUNDS], abs=1e-3)
    assert ours["robustness_value"] == pytest.approx(theirs["rv"], abs=5e-4)
    assert ours["robustness_of_interval"] == pytest.approx(theirs["rva"], abs=5e-4)


def test_a_shifts_scale_is_that_of_a_normal_density_ratio():
    """With unit variances, E[(r − 1)²] is exp(δ²) − 1."""
    w, spread, noise = np.random.default_rng(0).normal(size=(3, 10_000))
    table = pd.DataFrame({"w": w, "a": w + spread, "y": 2 * w + spread + noise})
    (found,) = stored(
        estimate_from_sample(table, **QUESTION | {"covariates": "w"}, estimand="shift", shift=0.5)
    )
    assert found["scale"] == pytest.approx(math.sqrt(math.expm1(0.25)), rel=0.1)


def test_each_figure_does_what_its_name_says(result):
    (found,), row = stored(result), result.to_pandas().iloc[0]
    none = result.sensitivity(0, 0)
    assert list(none.columns) == ["run_id", "estimand", "exposure", "outcome", "subgroup", *BOUNDS]
    assert none.loc[0, BOUNDS].tolist() == pytest.approx([row.estimate] * 2 + [row.ci_lower, row.ci_upper])
    assert result.sensitivity(*[found["robustness_value"]] * 2).lower[0] == pytest.approx(0, abs=1e-9)
    assert result.sensitivity(*[found["robustness_of_interval"]] * 2).ci_lower[0] == pytest.approx(
        0, abs=1e-9
    )
    age = found["benchmarks"][0]
    shares = age["multiple"] * age["outcome_share"], age["multiple"] * age["exposure_share"]
    assert result.sensitivity(*shares).lower[0] == pytest.approx(0, abs=1e-9)
    assert f"{age['multiple']:.1f} times as strong as age" in " ".join(result.summary().split())
    assert 'data-plot="contours"' in result.to_html()


def test_the_outcomes_share_stops_at_everything():
    bounded = ConfoundedEstimate(-1.0, 0.1, 1.96, 1.0, 0.0, 0.0)
    assert bounded.multiple_to_erase(0.5, 0.05) == pytest.approx(10)  # 1 × 0.5 / (1 − 0.5) is 1
    assert bounded.multiple_to_erase(0.5, 0.0) == math.inf


def test_a_subgroup_has_the_figures_of_its_own_rows():
    table = pd.concat([TABLE.assign(part="quiet"), TABLE.assign(part="loud", y=-3 * TABLE.y)])
    model = "a * part * (age + z + noise)"
    _, loud, quiet = stored(estimate_from_sample(table, **QUESTION, by="part", outcome_model=model))
    assert loud["scale"] == pytest.approx(3 * quiet["scale"], rel=1e-4)
    assert loud["robustness_value"] == pytest.approx(quiet["robustness_value"], rel=1e-3)


def test_counts_are_rows_and_copies_in_a_cluster_add_nothing(result):
    def bounds(table, **more):
        return estimate_from_sample(table, **QUESTION, **more).sensitivity(0.2, 0.2).loc[0, BOUNDS].tolist()

    counted = TABLE.assign(times=1 + TABLE.index % 3)
    assert bounds(counted, frequency="times") == pytest.approx(
        bounds(counted.loc[counted.index.repeat(counted.times)]), abs=1e-5
    )
    copies = pd.concat([TABLE.assign(person=TABLE.index)] * 4)
    alone = result.sensitivity(0.2, 0.2).loc[0, BOUNDS].tolist()
    assert bounds(copies, cluster="person") == pytest.approx(alone, abs=1e-3)


def test_a_ratio_has_the_e_value_of_its_risk_ratio():
    assert e_value(math.log(3.9)) == pytest.approx(7.26, abs=0.005)  # VanderWeele and Ding's example
    table = TABLE.assign(y=(np.random.default_rng(1).random(len(TABLE)) < expit(TABLE.age - TABLE.a)) * 1)
    result = estimate_from_sample(table, **QUESTION, estimand=["risk_ratio", "odds_ratio", "lift", "ate"])
    (risk, odds, lift, _), row = stored(result), result.to_pandas().iloc[0]
    for name, ratio in (("e_value", 1 / row.estimate), ("e_value_of_interval", 1 / row.ci_upper)):
        assert risk[name] == pytest.approx(ratio + math.sqrt(ratio * (ratio - 1)))
        assert [odds[name], lift[name]] == pytest.approx([risk[name]] * 2, rel=0.03)
    assert "E-value" in result.summary()
    assert result.sensitivity(0.01, 0.01).lower.isna().tolist() == [True, True, True, False]


def test_results_without_bounds_say_why(result):
    known = estimate_from_sample(TABLE, **QUESTION, propensity=0.4)
    assert stored(known) == [None] and "confounder" not in known.summary()
    with pytest.raises(DataError, match="`propensity` is known"):
        known.sensitivity(0.1, 0.1)
    with pytest.raises(DataError, match="built-in difference"):
        estimate_from_sample(TABLE, **QUESTION, estimand="mean_exposed").sensitivity(0.1, 0.1)
    old = pd.read_parquet(Path(__file__).parents[1] / "promises/release_0_1/parquet").head(1)
    with pytest.raises(DataError, match="earlier version"):
        Result(pa.Table.from_pandas(old, SCHEMA)).sensitivity(0.1, 0.1)
    for shares in ((3, 0.1), (0.1, 1), (math.nan, 0.1), ("0.1", 0.1)):
        with pytest.raises(SettingsError, match="_share` must be from 0"):
            result.sensitivity(*shares)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"benchmark": "agee"}, "not a covariate.*age"),
        ({"benchmark": "age", "by": "age"}, "cannot do without"),
        ({"benchmark": "age", "propensity": 0.5}, "no hidden confounder"),
        ({"benchmark": "age", "outcome_model": "a + age"}, "formula"),
        ({"benchmark": "age", "estimand": "means"}, "for a difference"),
    ],
)
def test_a_benchmark_that_cannot_be_measured_is_refused(more, message):
    with pytest.raises((SettingsError, DataError), match=message):
        estimate(TABLE, **QUESTION, **more)


def regions():
    """A region confounds, and so does age. Each is also stored in other ways."""
    rng, rows = np.random.default_rng(0), 2_000
    region, (age, noise) = rng.integers(3, size=rows), rng.normal(size=(2, rows))
    a = rng.random(rows) < 1 / (1 + np.exp(1 - region - 0.5 * age))
    table = pd.DataFrame({"a": a, "y": rng.normal(a + region + age), "age": age, "noise": noise})
    table = table.assign(
        region=[*map("abc".__getitem__, region)], rich=rng.random(rows) < 0.3, total=age + noise
    )
    return table.assign(band=pd.qcut(age, 10, labels=False).astype(str), b=region == 1, c=region == 2)


@pytest.mark.parametrize(
    ("plain", "name", "covariates", "twins"),
    [
        ("region", "b", ["age", "b", "rich", "c"], ["c"]),
        ("region", "region", ["age", "region", "c", "rich"], ["c"]),
        ("age", "age", ["age", "band", "region", "rich"], ["band"]),
    ],
)
def test_a_benchmark_is_judged_with_its_twins(plain, name, covariates, twins):
    def judged(covariates, name):
        result = estimate_from_sample(regions(), **QUESTION | {"covariates": covariates}, benchmark=name)
        return stored(result)[0]["benchmarks"][0]

    alone, together = judged(["age", "region", "rich"], plain), judged(covariates, name)
    assert (alone["twins"], together["twins"]) == ([], twins)
    assert together["outcome_share"] == pytest.approx(alone["outcome_share"], rel=0.05)


def test_a_sum_and_its_parts_are_twins_and_so_may_the_subgroups_be():
    question = QUESTION | {"covariates": ["age", "noise", "total", "b"], "by": "region", "learner": "boost"}
    found = stored(estimate_from_sample(regions().head(400), **question, benchmark=["total", "b"]))[0]
    assert [each["twins"] for each in found["benchmarks"]] == [["age", "noise"], ["region"]]
