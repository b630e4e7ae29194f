"""A model that release 0.3 saved still gives what its format, in docs/effect-model.md, says that it gives."""

import json
import math
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from survtmle_spark import load_effect_model

STORED = Path(__file__).parent / "release_0_3/effect_model.json"  # It has every kind of axis.
SAVED = json.loads(STORED.read_text())


def new_rows(size=200):
    rng = np.random.RandomState(0)
    return pd.DataFrame(
        {
            "key": range(size),
            "u": rng.normal(size=size),
            "v": 2 * rng.normal(size=size),
            "cents": 100 * np.exp(2 * rng.normal(size=size)),
            "score": rng.choice([1, np.nan], size),
            "plan": rng.choice(["basic", "gold", None], size),
            "day": [date(2025, 1, 1) + timedelta(at) for at in range(size)],
        }
    )


def position(axis, row):
    if axis["kind"] == "sum":
        return min(max(math.floor(total(axis["of"], row)), 0), 1023)
    value, column = (
        row[axis["column"]],
        next(each for each in SAVED["columns"] if each["name"] == axis["column"]),
    )
    if axis["kind"] == "category":
        return column["categories"].index(None if pd.isna(value) else value)
    if axis["kind"] == "missing":
        return int(pd.isna(value))
    if axis["kind"] == "cycle":
        return math.floor((value - date(1970, 1, 1)).days / axis["step"]) % axis["size"]
    if axis["unit"]:
        value = math.copysign(math.log1p(abs(value - axis["middle"]) / axis["unit"]), value - axis["middle"])
    return min(max(math.floor(1024 * (value - axis["low"]) / (axis["high"] - axis["low"])), 0), 1023)


def total(parts, row):
    return parts["constant"] + sum(
        math.prod(each["values"][position(SAVED["axes"][each["axis"]], row)] for each in term)
        for term in parts["terms"]
    )


@pytest.mark.parametrize("engine", ["embedded", "spark"])
def test_the_stored_model_predicts_as_its_format_says(engine, request, caplog):
    if engine == "spark":
        request.getfixturevalue("spark")
    rows, arms = new_rows(), SAVED["arms"]
    found = load_effect_model(STORED).predict(rows, engine=engine)
    records = rows.assign(spent=rows.cents / 100).to_dict("records")
    effects = np.array([[total(arm["effect"], row) for arm in arms] for row in records])
    assert "'day'" not in caplog.text  # Only its weekday counts, so later dates are not out of range.
    assert list(found) == ["key", "effect_call", "effect_e_mail", "best"]
    assert found.iloc[:, 1:3].to_numpy() == pytest.approx(effects, abs=1e-9)
    gains = np.column_stack([np.zeros(len(rows)), effects - [arm["cost"] for arm in arms]])
    assert found.best.tolist() == [("none", "call", "E-mail")[each] for each in gains.argmax(axis=1)]


@pytest.mark.once
def test_it_is_saved_again_with_nothing_lost(tmp_path):
    load_effect_model(STORED).save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text()).items() >= SAVED.items()
