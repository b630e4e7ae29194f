"""`conditional`: the interval for the effect on the table's own rows, against its closed form."""

import numpy as np
import pandas as pd
import pytest

from tests.tables import row_of

ROWS = 8_000


def experiment(spread):
    """The effect is 1 + `spread` · w, and the noise has a variance of 1."""
    rng = np.random.default_rng(0)
    (w, noise), a = rng.normal(size=(2, ROWS)), rng.integers(2, size=ROWS)
    return pd.DataFrame({"w": w, "a": a, "y": a * (1 + spread * w) + w + noise})


@pytest.mark.parametrize("spread", [0, 4])
def test_it_leaves_out_the_variance_of_the_rows_effects(spread):
    table = experiment(spread)
    usual, own = (row_of(table, covariates="w", conditional=each) for each in (False, True))
    assert own.estimate == pytest.approx(usual.estimate)
    assert usual.std_error == pytest.approx(np.sqrt((4 + spread**2) / ROWS), rel=0.03)
    assert own.std_error == pytest.approx(np.sqrt(4 / ROWS), rel=0.03)


def test_the_draw_still_varies_in_all_of_it():
    drawn = {"n": 2_000, "design": "uniform", "score_n": 0}
    row = row_of(experiment(4), covariates="w", conditional=True, **drawn)
    assert row.std_error == pytest.approx(np.sqrt(4 / ROWS + 20 * (1 / 2_000 - 1 / ROWS)), rel=0.05)
