"""Reading and checking the settings."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from survtmle_spark import SettingsError, estimate_from_sample
from survtmle_spark.settings import read_settings

QUESTION = {"exposure": "a", "outcome": "y"}


@pytest.mark.parametrize(
    ("name", "given", "read"),
    [
        ("n", "1e5", 100_000),
        ("n", "20_000", 20_000),
        ("n", np.int32(500), 500),
        ("seed", "9007199254740993", 2**53 + 1),
        ("seed", None, 1),
        ("level", "0.9", 0.9),
        ("whole_table", "no", False),
        ("covariates", "a, b", ("a, b",)),
        ("covariates", pd.Index(["w", "v", "w"]), ("w", "v")),
        ("covariates", set("wvutsr"), tuple("rstuvw")),
        ("derive", "z = w == 1", (("z", "w == 1"),)),
        ("derive", {"z": "1", "x": "z"}, (("z", "1"), ("x", "z"))),
        ("design", "1=4.4, 2=0.6", {"1": 4.4, "2": 0.6}),
        ("design", "north, 1=2,south,1=3", {"north, 1": 2, "south, 1": 3}),
        ("design", {("north", True): 2, None: 1, 3.0: 1}, {"north, true": 2, "(missing)": 1, "3": 1}),
        ("propensity", "0.5", 0.5),
        ("propensity", "chance", "chance"),
        ("reference", np.int64(2), 2),
        ("output", Path("results"), "results"),
        ("run_id", "007", "007"),
    ],
)
def test_a_value_or_its_text_is_read(name, given, read):
    assert getattr(read_settings(QUESTION | {name: given}), name) == read


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"covarates": "w"}, "no setting 'covarates'. Did you mean 'covariates'"),
        ({"estimand": "ATE"}, "`estimand` must be one of .* Did you mean 'ate'"),
        ({"learner": {"outcom": "glm"}}, "Did you mean 'outcome'"),
        ({"exposure": []}, "`exposure` is required"),
        ({"exposure": 3}, "^`exposure` must be a column name or a list of them, not 3.$"),
        *(
            ({"n": each}, "`n` must be a whole number of at least 20")
            for each in (19, 99.5, True, "nan", "9" * 5_000)
        ),
        ({"level": 95}, "`level` must be a number above 0 and below 1, not 95"),
        ({"treatment": "a"}, "Did you mean 'exposure'"),
        ({"folds": 51}, "from 1 to 50"),
        ({"propensity": 1}, "above 0 and below 1"),
        ({"whole_table": "perhaps"}, "true or false"),
        ({"derive": "w + 1"}, "NAME=EXPRESSION"),
        *(({"design": each}, "a positive h for each stratum") for each in ("1=2,2=0", "1=2,2", {})),
        ({"reference": {"a": {"a": 0}}}, "`reference` must be one value"),
        ({"reference": {"A": 0}}, "names 'A', which is not an exposure. Did you mean 'a'"),
        ({"covariates": ["w", "a"]}, "'a' is listed as an exposure and as a covariate"),
        ({"covariates": "y"}, "'y' is listed as an outcome and as a covariate"),
        ({"outcome": "a"}, "'a' is listed as an exposure and as an outcome"),
        ({"by": "y"}, "'y' is an outcome, so it cannot be `by`"),
        ({"by": "p", "propensity": "p"}, "'p' is `propensity`, so it cannot be `by`"),
        ({"categorical": "zip"}, "`categorical` names 'zip'"),
        ({"n": 100, "half_width": 0.1}, "not both"),
        ({"design": "reuse"}, "Set `output`"),
        ({"outcome_model": "a * w", "learner": "boost"}, "is a formula for `glm`"),
        ({"whole_table": True, "folds": 2}, "`folds` to 3 or more"),
        ({"method": "paper", "estimand": "att"}, "estimates `ate` and `npvi`, not 'att'"),
        ({"method": "paper", "missing": "model"}, "`missing: model` is not part of `method: paper`"),
    ],
)
def test_a_wrong_setting_is_refused(given, message):
    with pytest.raises(SettingsError, match=message):
        read_settings(QUESTION | given)


def test_every_problem_is_reported_at_once():
    with pytest.raises(SettingsError, match="4 problems") as refusal:
        read_settings({"exposure": "a", "covariates": "a", "n": 0, "sede": 3})
    for part in ("`n` must", "Did you mean 'seed'", "`outcome` is required", "as a covariate"):
        assert part in str(refusal.value)


def test_a_draw_needs_a_question_only_for_its_pilot():
    assert read_settings({"design": "uniform"}, "sample").exposure == ()
    with pytest.raises(SettingsError, match="`exposure` is required"):
        read_settings({}, "sample")


def test_a_drawn_sample_takes_no_settings_of_the_draw():
    with pytest.raises(SettingsError, match="`strata` is about the draw"):
        estimate_from_sample(pd.DataFrame(), strata=pd.Index(["v", "w"]), **QUESTION)


def test_the_record_is_json_without_credentials():
    record = read_settings(QUESTION | {"input": "s3a://me:hunter2@bucket/table", "derive": "z=1"}).record()
    assert "hunter2" not in json.dumps(record)
    assert record["derive"] == [["z", "1"]]
