import numpy as np
import pandas as pd
import pytest

from survtmle_spark.learners.features import learn_encoder
from survtmle_spark.learners.surrogate import fit_surrogate, grids_for, indices_of
from survtmle_spark.numeric.ops import NUMPY

SHAPES = {
    "curves and a step": lambda t: np.sin(2 * t.w) + (t.z > 0.5) + t.near,
    "a product": lambda t: t.w + t.w * t.z,
    "a slope by category": lambda t: t.w * (t.kind == "b") + (t.kind == "c"),
    "a curve of a sum": lambda t: np.sin(1.5 * (t.w + t.z + t.moment - 1.7e9)),
    "a chance": lambda t: 1 / (1 + np.exp(3 - t.w - t.z - 2 * (t.kind == "b"))),
    "a column times a curve of a sum": lambda t: t.z * np.tanh(t.w + t.moment - 1.7e9),
    "a gap between correlated columns": lambda t: t.w - t.near,
    "a skewed column": lambda t: np.log(t.money),
    "a column far from 0": lambda t: (t.moment - 1.7e9) ** 2,
}


def table(seed):
    rng = np.random.default_rng(seed)
    w, z, noise, logs, moment = rng.normal(size=(5, 20_000))
    columns = {"w": w, "z": z, "near": w + 0.3 * noise, "money": np.exp(logs * 1.5), "moment": 1.7e9 + moment}
    return pd.DataFrame(columns | {"kind": rng.choice(["a", "b", "c"], 20_000)})


@pytest.mark.parametrize("shape", SHAPES)
def test_it_imitates_a_model_on_new_rows(shape):
    known, new = table(0), table(1)
    encoder = learn_encoder(known, np.ones(len(known)))
    x = encoder.encode(known)
    grids = grids_for(x)
    surrogate = fit_surrogate(x, grids, SHAPES[shape](known).to_numpy(float))
    predicted = surrogate.predict(indices_of(encoder.encode(new), grids, x.informative, NUMPY), NUMPY)
    assert np.mean((predicted - SHAPES[shape](new)) ** 2) < 0.03 * SHAPES[shape](new).var()


def test_a_product_is_found_among_many_columns_though_neither_of_its_own_has_a_curve():
    w = np.random.default_rng(0).normal(size=(10_000, 30))
    frame, target = pd.DataFrame(w).add_prefix("w"), np.abs(w[:, :20]).sum(axis=1) + 2 * w[:, 27] * w[:, 29]
    x = learn_encoder(frame, np.ones(len(frame))).encode(frame)
    terms = fit_surrogate(x, grids_for(x), target).terms
    assert {"w27", "w29"} in [{each.name for each in term} for term in terms]


def test_columns_that_explain_nothing_cost_no_lookup():
    x = learn_encoder(table(0), np.ones(20_000)).encode(table(0))
    assert fit_surrogate(x, grids_for(x), x.columns["z"] ** 2).names <= {"z"}
