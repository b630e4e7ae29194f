"""A made-up campaign of three arms, whose true effects are known."""

from functools import cache

import numpy as np
import pandas as pd

from survtmle_spark import estimate

COSTS = {"E-mail": 0.5, "Phone call": 1.5}
QUESTION = {
    "exposure": "offer",
    "reference": "Control",
    "outcome": "spend",
    "covariates": ["size", "plan"],
    "derive": {"half": "visits / 2", "size": "2 * half", "spend": "cents / 100"},
    "id": "key",
    "cost": COSTS,
    "learner": "glm",
}


def true_effects(rows):
    """An e-mail always adds 1. A call adds the visits, and 2 more on plan 3+."""
    return np.array([0 * rows.visits, 0 * rows.visits + 1, rows.visits + 2 * (rows.plan == "3+")])


def campaign(rows, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "key": np.arange(rows),
            "visits": rng.uniform(0, 3, rows),
            "plan": rng.choice(["1", "2", "3+"], rows),
        }
    )
    arm = np.argmax(rng.gumbel(size=(3, rows)) + np.outer([0, 0.2, 0.3], table.visits), axis=0)
    spend = true_effects(table)[arm, np.arange(rows)] + table.visits + rng.normal(size=rows)
    return table.assign(offer=np.array(["Control", *COSTS])[arm], cents=100 * spend)


@cache
def fitted():
    return estimate(campaign(9_000), **QUESTION)
