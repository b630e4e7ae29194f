"""What a release estimated is still estimated, from the same rows."""

import json
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from survtmle_spark import estimate
from tests.promises.cases import CASES_0_1, CASES_0_2, DRAWS, KEYS, NUMBERS, drawn_ids, table, wider_table

HERE = Path(__file__).parent
ANSWERS_0_1, IDS = (
    json.loads((HERE / f"release_0_1/{name}.json").read_text()) for name in ("answers", "ids")
)
# A GLM's sample alone has no other library's arithmetic in it, and gets no allowance for the models' error.
EXACT_0_1 = [
    case for case, settings in CASES_0_1.items() if "glm" in case and not settings.get("whole_table")
]

# Cases of release 0.2 whose numbers have since changed on purpose, such as `"*, default": (1, (0.8, 1.1))`.
# That lets the estimate move by 1 of the release's standard errors, and the standard error be 0.8 to 1.1
# times the old one. The first matching pattern counts. Other cases must be reproduced, `details` too.
MOVED = {
    # With a known propensity score every row now counts, where the release used 600 of the 8,000.
    "known, glm": (3, (0.25, 0.5)),
    "coin, glm": (3, (0.25, 0.5)),
    "*, summed *": (0.25, (0.95, 1.05)),  # the surrogates have another fitter
    # The release learnt a counted row's copies by heart, which made these intervals far too wide.
    "frequency, default": (1, (0.1, 0.3)),
    "whole_table levels, default": (1, (0.1, 0.3)),
    "frequency, sample alone": (1, (0.5, 0.8)),
    # The correction by regions is gone. These tables are too small for the network that replaced it.
    "simultaneous, default": (0.6, (0.85, 1.0)),
    "*, default": (0.4, (0.94, 1.25)),
}
# Patterns of the places in `details` that need not be reproduced.
FREE_DETAILS = ["settings.whole_table", "timings.*", "versions.*", "who_gains.*"]
# The largest rows' shares are now those of the final estimate, counted by copy. Balance has the estimand's
# own weights, which also reorders its list.
FREE_DETAILS += ["diagnostics.influence.*", "diagnostics.balance.*"]
# Beside these, the cases of release 0.2 are slow.
QUICK = [
    "estimands",
    "npvi",
    "by",
    "clusters",
    "frequency",
    "survey_weight",
    "levels",
    "shift",
    "whole_table",
]


def assert_close(rows, stored, errors, ratios):
    """`errors` bounds an estimate's move in old standard errors, and `ratios` the new one over the old."""
    estimates = np.array([rows["estimate"], stored["estimate"]], dtype=float)
    estimates += rows["estimand"].str.startswith("lift").to_numpy()  # a lift is a ratio less 1
    logged = rows["estimand"].str.contains("ratio|lift")
    gap = np.ptp(np.where(logged, np.log(np.abs(estimates)), estimates), axis=0)
    assert (gap < errors * stored["std_error"]).all()
    assert (rows["std_error"] / stored["std_error"]).between(*ratios).all()


def assert_same(rows, stored, tolerance):
    assert rows[NUMBERS].to_numpy(float) == pytest.approx(
        stored[NUMBERS].to_numpy(float), rel=tolerance, abs=tolerance, nan_ok=True
    )


def differences(new, old, path=""):
    """The places where `new` lacks or changes what `old` holds. A mapping may gain keys."""
    if any(fnmatch(path, pattern) for pattern in FREE_DETAILS):
        return
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        new, old = dict(enumerate(new)), dict(enumerate(old))
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            yield from differences(new.get(key, "<absent>"), value, f"{path}.{key}".lstrip("."))
    elif new != (pytest.approx(old, rel=1e-9, abs=1e-9) if isinstance(old, float) else old):
        yield f"{path}: {new!r}, was {old!r}"


def test_details_may_gain_keys_and_nothing_else():
    old = {"a": [{"b": 1.0}], "c": None, "timings": {"fit": 1.0}}
    assert not list(differences({"a": [{"b": 1.0, "new": 2}], "c": None, "timings": {}}, old))
    changed = differences({"a": [{"b": 1.000001}], "timings": {}}, old)
    assert [each.split(":")[0] for each in changed] == ["a.0.b", "c"]


def beside_release_0_1(case, **settings):
    rows = estimate(table(), **CASES_0_1[case] | settings).to_pandas()
    assert rows[KEYS].to_numpy().tolist() == [row[: len(KEYS)] for row in ANSWERS_0_1[case]]
    return rows, pd.DataFrame(ANSWERS_0_1[case], columns=KEYS + NUMBERS)


@pytest.mark.parametrize("case", EXACT_0_1)
def test_the_numbers_of_release_0_1(case):
    alone = {"score_n": 0} if "known" in case else {}  # By default, an experiment now uses every row.
    assert_same(*beside_release_0_1(case, **alone), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in CASES_0_1 if case not in EXACT_0_1])
def test_its_other_answers_stay_within_half_a_standard_error(case):
    score_n = None if CASES_0_1[case].get("whole_table") else 0
    assert_close(*beside_release_0_1(case, score_n=score_n), 0.5, (0.9, 1.1))


@pytest.mark.parametrize("case", DRAWS)
def test_the_same_rows_are_drawn(case):
    assert drawn_ids(CASES_0_1[case]) == IDS[case]


def paced(case):
    question, fit = case.split(", ")
    quick = fit == "paper" or (fit == "glm" and question in QUICK)
    return pytest.param(case, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize("case", [paced(case) for case in CASES_0_2])
def test_the_answers_of_release_0_2(case):
    stored = pd.read_parquet(HERE / "release_0_2/answers.parquet", filters=[("run_id", "=", case)])
    rows = estimate(wider_table(), **CASES_0_2[case], run_id=case).to_pandas()
    same = [*KEYS, "level", "n_rows", "n_excluded", "seed", "converged", "format_version"]
    assert rows[same].to_json() == stored[same].to_json()
    if limits := next((limits for pattern, limits in MOVED.items() if fnmatch(case, pattern)), None):
        assert_close(rows, stored, *limits)
    else:
        assert_same(rows, stored, 1e-9)
        for new, old in zip(rows.details, stored.details, strict=True):
            assert list(differences(json.loads(new), json.loads(old))) == []
