import numpy as np
import pandas as pd
import pytest

from survtmle_spark import estimate
from tests.analyses.offers import COSTS, QUESTION, campaign, fitted, true_effects

pytestmark = pytest.mark.once


def test_each_level_is_tested_and_only_the_one_that_varies_is_modelled():
    email, call = fitted().details["who_gains"]["levels"]
    assert (email["level"], call["level"]) == tuple(COSTS)
    assert email["p_value"] > 0.05 and call["p_value"] < 1e-6
    rows = campaign(2_000, seed=1)
    found, ate = fitted().effect_model.predict(rows), fitted().to_pandas().estimate[0]
    assert found.effect_e_mail.unique() == pytest.approx([ate], abs=1e-12)
    assert np.sqrt(np.mean((found.effect_phone_call - true_effects(rows)[2]) ** 2)) < 0.12


def test_the_rules_value_is_that_of_the_true_effects():
    """A call nets 2 on plan 3+, and 1 at over 2 visits. Elsewhere an e-mail is best, and nets 0.5."""
    policy, calls = fitted().details["who_gains"]["policy"], 1 / 3 + 2 / 9
    value, of_calls = 2 / 3 + 2 / 9 + (1 - calls) / 2, 1.5 + 2 / 3 - 1.5
    assert policy["single_arm"] == "Phone call"
    assert list(policy["shares"].values()) == pytest.approx([0, 1 - calls, calls], abs=0.04)
    for found, truth in ((policy["value"], value), (policy["advantage"], value - of_calls)):
        assert abs(found["estimate"] - truth) < 3 * found["std_error"] < 0.12
    text = " ".join(fitted().summary().split())
    assert "To raise spend net of cost" in text and "Over Phone call for all, the best single arm" in text


@pytest.mark.parametrize(("cost", "best"), [(0.7, True), (1.3, False)])
def test_a_constant_effect_gives_everyone_the_same(cost, best, tmp_path):
    table = campaign(3_000).query("offer != 'Phone call'").assign(offer=lambda rows: rows.offer == "E-mail")
    settings = {"reference": None, "cost": cost, "effects_output": tmp_path / "effects"}
    result = estimate(table, **QUESTION | settings)
    written = pd.read_parquet(tmp_path / "effects")
    assert written[["effect", "best"]].drop_duplicates().to_numpy().tolist() == [
        [pytest.approx(result.to_pandas().estimate[0]), best]
    ]
    assert "advantage" not in result.details["who_gains"]["policy"]
