"""Reading a stored row's `details` in today's shape, whichever release wrote it.

This is the only code that knows what older releases left out. What is stored is never rewritten.
"""

import json
import math
import re
from collections.abc import Mapping
from datetime import datetime
from statistics import NormalDist
from typing import Any, cast

import pandas as pd

from survtmle_spark.results.details import Details, ModelDetails

# In a run of release 0.1, any other name is that of a user's own estimand, even if it is built in today.
_BUILT_INTO_0_1 = ("ate", "att", "atc", "risk_ratio", "odds_ratio", "mean_exposed", "mean_unexposed", "npvi")
_NUMBER = re.compile(r"(?<![\w'])-?\d[\d,.]*(?:e[-+]?\d+)?")


def read_details(row: Mapping[str, Any]) -> Details:
    """The details of one row of a results table, given as a mapping from its columns to their values."""
    details = json.loads(row["details"])
    if "estimand" not in details:
        _upgrade_0_1(details, row)
    _upgrade_0_2(details)
    return cast(Details, details)


def as_of(row: Mapping[str, Any]) -> datetime:
    """The time that a row's data stand for, in UTC. It orders a history of runs."""
    maybe = re.search(r'"as_of":\s*"', row["details"])  # which spares parsing the details of most runs
    given = json.loads(row["details"])["settings"].get("as_of") if maybe else None
    return pd.to_datetime(given or row["created_at"], utc=True)


def _upgrade_0_1(details: dict[str, Any], row: Mapping[str, Any]) -> None:
    details["estimand"] = {"name": row["estimand"], "built_in": row["estimand"] in _BUILT_INTO_0_1}
    details["settings"] |= {"cluster": [], "frequency": None, "survey_weight": None, "simultaneous": False}
    details["question"]["kind"] = "two" if details["question"]["binary_exposure"] else "dosed"
    details |= {"columns": [], "zero_weight": 0}
    # Warnings had no codes. Those of one kind have the same text but for their numbers.
    details["warning_codes"] = [_NUMBER.sub("", text) for text in row["warnings"]]
    if "precision" in details:  # the row has an estimate, and every interval was a normal one
        z = NormalDist().inv_cdf((1 + row["level"]) / 2)
        details["interval"] = {"critical_value": z, "level_of_each": row["level"], "freedom": None}
    if whole := details.get("whole_table"):  # the only way to score more rows than were fitted
        whole |= {"rows": row["n_rows"], "summed": True, "variance_draw": 0.0}
        plain = whole["plain_std_error"]
        margin = math.sqrt(max(row["std_error"] ** 2 - plain**2, 0))
        details["scoring"] = whole
        details["model_error"] = {"plain_std_error": plain, "allowance": margin, "drift": {}}


def _upgrade_0_2(details: dict[str, Any]) -> None:
    details["settings"].setdefault("as_of", None)
    details.setdefault("models", [_model_from_key(key) for key in details["learners"]])


def _model_from_key(key: str) -> ModelDetails:
    """The keys were such as "dose", "outcome, exposed", "outcome, at gold" and "exposure, gold"."""
    if key == "outcome, less its slope":
        return {"role": "outcome_rest", "arm": None, "key": key}
    role, _, arm = key.partition(", ")
    return {"role": role, "arm": (arm.removeprefix("at ") if role == "outcome" else arm) or None, "key": key}
