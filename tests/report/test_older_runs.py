import json
from pathlib import Path

import pytest

from survtmle_spark import read_results
from survtmle_spark.report.summary import summary
from survtmle_spark.results.details import Details
from survtmle_spark.results.upgrade import read_details
from tests.report.runs import run

RELEASE_0_1 = Path(__file__).parents[1] / "promises" / "release_0_1" / "parquet"


def test_a_run_of_0_1_gains_the_keys_of_today_and_keeps_its_own():
    for row in read_results(RELEASE_0_1).to_dict("records"):
        stored, details = json.loads(row["details"]), read_details(row)

        assert details.keys() >= {*stored, "estimand", "models", "columns", "interval", "warning_codes"}
        assert details.keys() <= Details.__annotations__.keys()
        reach = details["interval"]["critical_value"] * row["std_error"]
        assert row["estimate"] + reach == pytest.approx(row["ci_upper"])


def test_in_0_1_a_name_that_is_built_in_today_was_the_users_own():
    rows = read_results(RELEASE_0_1).query("run_id == 'whole_table, auto'")[:1]

    assert "finished on all" in summary(rows)
    assert summary(rows.assign(estimand="lift")).startswith("The estimate of lift, for a and y, is")


@pytest.mark.parametrize(
    ("key", "role", "arm"),
    [
        ("dose", "dose", None),
        ("outcome, exposed", "outcome", "exposed"),
        ("outcome, at at home, alone", "outcome", "at home, alone"),
        ("exposure, at home", "exposure", "at home"),
        ("outcome, less its slope", "outcome_rest", None),
    ],
)
def test_the_models_of_0_2_are_told_from_their_keys(key, role, arm):
    row = run().to_dict("records")[0]
    stored = json.loads(row["details"]) | {"learners": {key: []}}
    stored.pop("models", None)

    details = read_details(row | {"details": json.dumps(stored)})

    assert details["models"] == [{"role": role, "arm": arm, "key": key}]
