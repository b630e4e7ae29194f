import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf

from survtmle_spark import Result, estimate
from tests.analyses.offers import QUESTION, campaign

pytestmark = pytest.mark.once

TABLE = campaign(2_000).assign(
    a=lambda rows: 1 * (rows.offer != "Control"), name=lambda rows: "n" + rows.key.astype(str)
)
OF_TWO_ARMS = {"exposure": "a", "outcome": "cents", "covariates": ["visits", "plan"], "learner": "glm"}


def scores(tmp_path, table, **settings):
    result = estimate(table, **settings, scores_output=tmp_path / "scores")
    return result.to_pandas(), pd.read_parquet(tmp_path / "scores")


def test_a_glms_scores_are_those_of_statsmodels(tmp_path):
    result, found = scores(tmp_path, TABLE, **OF_TWO_ARMS, id="name")
    assert list(found) == [
        "name",
        "propensity",
        "prediction_unexposed",
        "prediction_exposed",
        "influence",
        "weight",
    ]
    rows = TABLE.merge(found)
    assert rows.propensity.tolist() == pytest.approx(
        smf.logit("a ~ visits + plan", rows).fit(disp=0).predict(), abs=1e-4
    )
    assert np.sqrt(np.sum(rows.influence**2)) / len(rows) == pytest.approx(result.std_error[0])
    assert (rows.prediction_exposed - rows.prediction_unexposed).mean() == pytest.approx(
        result.estimate[0], abs=1
    )


def test_a_samples_weights_add_up_to_the_table_and_each_level_has_its_columns(tmp_path):
    _, found = scores(tmp_path, TABLE, **QUESTION | {"cost": None}, n=500)
    assert len(found) == 500 == found.key.nunique() and found.weight.sum() == pytest.approx(2_000)
    assert found.filter(like="propensity").sum(axis=1).tolist() == pytest.approx([1] * 500)
    assert list(found)[-3:-1] == ["influence_ate_e_mail_vs_control", "influence_ate_phone_call_vs_control"]
    rows = TABLE.merge(found)
    assert rows.prediction_control.corr(rows.visits) > 0.9


def test_a_counted_row_is_one_row_that_weighs_its_count(tmp_path):
    table = TABLE.head(300).assign(copies=lambda rows: 1 + rows.key % 3)
    _, found = scores(tmp_path, table, **OF_TWO_ARMS, id="key", frequency="copies", folds=3)
    assert found.sort_values("key").weight.tolist() == table.copies.tolist()


def test_the_balance_table_is_that_of_pandas_and_comes_from_stored_rows(tmp_path):
    question = QUESTION | {"cost": None, "estimand": ["ate", "means"]}
    estimate(TABLE, **question, output=tmp_path / "results")
    found = Result(pq.read_table(tmp_path / "results")).balance().set_index(["level", "covariate"])
    assert len(found) == 2 * 4
    arms = TABLE.assign(top=TABLE.plan == "3+").groupby("offer")
    for name, column in (("size", "visits"), ("plan=3+", "top")):
        pair = ["Control", "Phone call"]
        means, spreads, row = (
            arms[column].mean()[pair],
            arms[column].std(ddof=0)[pair],
            found.loc[pair[1], name],
        )
        assert row[
            ["mean_reference", "mean_exposed", "sd_reference", "sd_exposed"]
        ].tolist() == pytest.approx([*means, *spreads])
        assert row.before == pytest.approx(np.diff(means)[0] / np.sqrt(np.mean(spreads**2)))
    assert found.after.abs().max() < 0.02 < 0.1 < found.before.max()
