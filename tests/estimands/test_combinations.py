"""Every design with every feature: the answer is right if the estimand declares it, and else refused."""

from functools import cache

import numpy as np
import pytest

from survtmle_spark import SurvtmleError, estimate
from survtmle_spark.estimands import SPECS
from survtmle_spark.settings.checks import CONFLICTS
from tests.estimands import designs
from tests.estimands.designs import ASKED, CASES
from tests.tables import assert_same, on_spark

pytestmark = pytest.mark.slow
table = cache(designs.table)
FEATURES = {
    "by": {"by": "group"},
    "cluster": {"cluster": "cluster"},
    "multiway": {"cluster": ["cluster", "week"], "multiway": True},
    "frequency": {"frequency": "copies"},
    "survey_weight": {"survey_weight": "survey"},
    "missing: model": {"missing": "model"},
    "half_width": {"half_width": 0.15, "n": None},
    "whole_table": {"whole_table": True, "score_n": 5_000},
    "conditional": {"conditional": True},
    "winsorize": {"winsorize": 0.999},
    "propensity": {"propensity": "chance"},
    "heterogeneity": {"heterogeneity": True},
    "benchmark": {"benchmark": "w"},
}
# These make the designs, and are tried with every other feature as such.
OF_DESIGNS = {"per", "event", "instrument", "unit"}


def ask(case, data=None, **more):
    asked = ASKED | {"estimand": case.estimand, "learner": "glm"} | more | case.settings
    return estimate(table() if data is None else data, **asked).to_pandas()


def assert_right(rows, case):
    first = rows[rows.estimand == rows.estimand[0]]
    scale = np.log if SPECS[case.estimand].scale == "ratio" else np.asarray
    assert (abs(scale(first.estimate) - scale(case.truth)) < 4 * first.std_error).all()
    # A wide interval must not pass for a right answer.
    assert 0 < rows.std_error[0] < abs(scale(case.truth)) / 4


def test_every_estimand_and_every_declared_feature_is_tried():
    assert {each.estimand for each in CASES.values()} == {
        name for name, each in SPECS.items() if "unit" not in each.roles
    }
    assert {feature for each in SPECS.values() for feature in each.supports} <= {*FEATURES, *OF_DESIGNS}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("name", CASES)
def test_a_pair_is_right_or_refused(name, feature):
    case, data = CASES[name], table()
    declared = {"multiway": "cluster"}.get(feature, feature) in SPECS[case.estimand].supports - case.refuses
    if declared and not any(
        feature in these and set(those) & set(case.settings) for these, those, _ in CONFLICTS
    ):
        if feature == "missing: model":
            outcome = (ASKED | case.settings)["outcome"]
            data = data.assign(
                **{outcome: data[outcome].mask((data.key % 4 == 0) & (data.w > 0) & (outcome != "time"))}
            )
        assert_right(ask(case, data, **FEATURES[feature]), case)
    elif feature == "winsorize" and case.settings.get("outcome") == "happens":
        assert_right(ask(case, **FEATURES[feature]), case)  # A 0/1 outcome is never capped.
    else:
        with pytest.raises(SurvtmleError, match=feature):
            ask(case, **FEATURES[feature])


@pytest.mark.parametrize("feature", ["per", "event", "instrument"])
@pytest.mark.parametrize("name", SPECS)
def test_a_design_that_an_estimand_does_not_declare_is_refused(name, feature):
    design = CASES[{"per": "ratio metric", "event": "rmst", "instrument": "instrument"}[feature]].settings
    if feature in SPECS[name].supports or (name, feature) == ("slope", "instrument"):
        case = next(each for each in CASES.values() if each.estimand == name)
        asked = (
            case.settings
            | design
            | ({} if feature == "instrument" else {"exposure": case.settings.get("exposure", "a")})
        )
        assert np.isfinite(
            estimate(table(), **ASKED | asked, estimand=name, learner="glm").to_pandas().estimate
        ).all()
    else:
        with pytest.raises(SurvtmleError):
            estimate(table(), **ASKED | design, estimand=name, learner="glm")


NEW_DESIGNS = ["experiment", "ratio metric", "quantile", "instrument", "numeric instrument", "rmst"]
ALL_AT_ONCE = {"by": "group", "cluster": "cluster", "survey_weight": "survey", "conditional": True}


@pytest.mark.parametrize("name", NEW_DESIGNS)
def test_the_default_learner_is_right_with_many_features_at_once(name):
    assert_right(
        ask(CASES[name], learner="auto", whole_table=True, score_n=6_000, **ALL_AT_ONCE), CASES[name]
    )


@pytest.mark.parametrize("name", NEW_DESIGNS)
def test_spark_gives_the_same_answer(name, spark):
    asked = FEATURES["whole_table"] | ALL_AT_ONCE
    assert_same(ask(CASES[name], on_spark(spark, table()), **asked), ask(CASES[name], **asked), rel=1e-5)
