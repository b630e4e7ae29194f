"""What a run stores is what the types declare, and so what the reference page lists."""

import json
from typing import get_args, get_type_hints, is_typeddict

import pytest

from survtmle_spark.results.details import Details, SettingsDetails
from tests.report.runs import run


class _NotRequired:
    def __class_getitem__(cls, kind):
        return kind


def undeclared(value, kind, path=""):
    if kind is SettingsDetails or not isinstance(value, dict | list):
        return []
    if is_typeddict(kind):
        keys = get_type_hints(kind, localns={"NotRequired": _NotRequired})
        inner = [undeclared(value[key], keys[key], f"{path}.{key}") for key in value if key in keys]
        return [f"{path}.{key}" for key in value if key not in keys] + [each for one in inner for each in one]
    if type(None) in get_args(kind):
        return undeclared(value, get_args(kind)[0], path)
    items = value.values() if isinstance(value, dict) else value
    return [each for item in items for inner in get_args(kind)[-1:] for each in undeclared(item, inner, path)]


def test_an_undeclared_key_is_found():
    assert undeclared({"learners": {"outcome": [{"colour": 1}]}}, Details) == [".learners.colour"]


@pytest.mark.parametrize(
    "settings",
    [
        {"by": "region"},
        {"whole_table": True},
        {"cluster": "shop"},
        {"score_n": 3000, "heterogeneity": True},
        {"exposure": "plan", "reference": "basic"},
        {"exposure": "noise", "outcome": ("spend", "left"), "propensity": 0.5},
    ],
)
def test_every_stored_key_is_declared(settings):
    for text in run(**settings)["details"]:
        assert undeclared(json.loads(text), Details) == []
