"""The tables and questions whose answers each release is held to. Change none that has been recorded."""

import numpy as np
import pandas as pd

import survtmle_spark as survtmle

KEYS = ["estimand", "exposure", "outcome", "subgroup"]
NUMBERS = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value", "n_rows", "n_excluded", "n_sampled"]
QUESTION = {"exposure": "a", "outcome": "y", "covariates": ["w", "z", "region"], "id": "key", "n": 1_500}
_OF_TWO_ARMS = ["ate", "att", "atc", "risk_ratio", "odds_ratio", "mean_exposed", "mean_unexposed", "npvi"]
_DOSED = {"exposure": "dose", "outcome": "response"}
_QUESTIONS = {
    "estimands": {"outcome": "event", "estimand": _OF_TWO_ARMS},
    "npvi": _DOSED,
    "by": {"by": "region", "estimand": ["ate", "att"]},
    "several": {"exposure": ["a", "dose"], "outcome": ["y", "event"]},
    "dropped": {"outcome": "gappy", "covariates": ["w", "z_gappy", "region"]},
    "modelled": {"outcome": "gappy", "covariates": ["w", "z_gappy", "region"], "missing": "model"},
    "known": {"propensity": "chance"},
    "banded": {"strata": ["w", "region"], "sampler": "rejective"},
    "every row": {"n": 10_000},
    "half_width": {"n": None, "half_width": 0.09},
    "whole_table": {"whole_table": True, "estimand": ["ate", "atc"]},
    "whole_table npvi by": _DOSED | {"whole_table": True, "by": "region"},
    "paper": {"method": "paper"},
    "paper npvi": _DOSED | {"method": "paper"},
}
CASES_0_1 = {
    f"{name}, {learner}": QUESTION | settings | {"learner": learner}
    for name, settings in _QUESTIONS.items()
    for learner in ("glm", "auto")
}
DRAWS = ("estimands, glm", "npvi, glm", "banded, glm", "paper, glm")

_LEVELS = {"exposure": "arm", "outcome": "spend", "reference": "control"}
_PRICED = {"exposure": "price", "outcome": "sales"}
_CLUSTERED = {"outcome": "in_store", "cluster": "store"}
_QUESTIONS_0_2 = {
    **{
        name: _QUESTIONS[name] for name in ("npvi", "by", "several", "dropped", "modelled", "known", "banded")
    },
    "estimands": {"outcome": "event", "estimand": [*_OF_TWO_ARMS, "ato", "lift"]},
    "coin": {"exposure": "coin", "propensity": 0.5},
    "every row": {"n": 10_000},
    "half_width": {"n": None, "half_width": 0.12},
    "clusters": _CLUSTERED,
    "frequency": {"frequency": "copies"},
    "survey_weight": {"survey_weight": "survey"},
    "levels": _LEVELS | {"estimand": ["ate", "means"]},
    "simultaneous": _LEVELS | {"simultaneous": True, "level": 0.9},
    "slope": _PRICED,
    "shift": _PRICED | {"shift": [-0.5, 0.5]},
    "doses": _PRICED | {"doses": [9, 10, 11]},
    "benchmark": {"benchmark": ["w", "region"]},
    "heterogeneity": {"outcome": "varied", "heterogeneity": True},
    "derived": {"derive": {"high": "z > 0", "twice": "2 * y"}, "outcome": "twice", "where": "high"},
    "whole_table": {"whole_table": True, "estimand": ["ate", "att"], "by": "region"},
    "whole_table npvi": _DOSED | {"whole_table": True},
    "whole_table clusters": _CLUSTERED | {"whole_table": True},
    "whole_table levels": _LEVELS | {"whole_table": True, "frequency": "copies"},
    "whole_table slope": _PRICED | {"whole_table": True},
}
_SUMMED = ["whole_table", "whole_table clusters", "whole_table npvi", "whole_table slope"]
# Each way of fitting, and the questions that are put to it.
_FITS = {
    "glm": ({"learner": "glm"}, list(_QUESTIONS_0_2)),
    "default": ({}, list(_QUESTIONS_0_2)),
    "sample alone": (
        {"score_n": 0},
        [
            "estimands",
            "npvi",
            "by",
            "modelled",
            "clusters",
            "frequency",
            "levels",
            "slope",
            "shift",
            "doses",
            "known",
            "coin",
        ],
    ),
    "glm alone": ({"learner": "glm", "score_n": 0}, ["known", "coin"]),
    # Only an evaluation sample smaller than the table leaves `whole_table` a pass to make.
    "summed glm": ({"learner": "glm", "score_n": 2_500}, _SUMMED),
    "summed default": ({"score_n": 2_500}, _SUMMED),
    "boost": ({"learner": "boost"}, ["estimands", "npvi", "slope"]),
    "scored glm": ({"learner": "glm", "score_n": 3_000}, ["estimands", "clusters", "slope"]),
    "paper": ({"method": "paper"}, ["npvi", "banded", "known"]),
}
CASES_0_2 = {
    f"{name}, {fit}": QUESTION | {"n": 600} | _QUESTIONS_0_2[name] | settings
    for fit, (settings, names) in _FITS.items()
    for name in names
}
# The runs in each release's stored results tables, and the cases behind 0.2's effects tables and samples.
RUNS_0_1 = ["by, glm", "whole_table, auto", "paper npvi, glm"]
RUNS_0_2 = ["by, glm", "heterogeneity, default", "doses, default", "whole_table clusters, default"]
EFFECTS = CASES_0_2["heterogeneity, glm"] | {"where": "key < 1000"}
SAMPLE = CASES_0_2["banded, glm"] | {"n": 100, "strata": "region"}


def table(rows=8_000):
    rng = np.random.RandomState(0)  # numpy keeps this generator's stream the same in every version
    w, z, region = rng.normal(size=rows), rng.uniform(-1, 1, rows), rng.randint(3, size=rows)
    chance = 1 / (1 + np.exp(-0.6 * w - 0.4 * (region - 1)))
    a = (rng.uniform(size=rows) < chance) * 1
    dose, untreated = a * rng.uniform(0.5, 6, rows), 2 * w + z + region + rng.normal(size=rows)
    return pd.DataFrame(
        {
            "key": np.arange(rows, dtype=np.int64),
            "w": w,
            "z": z,
            "z_gappy": np.where(rng.uniform(size=rows) < 0.02, np.nan, z),
            "region": np.array(["north", "south", "west"], dtype=object)[region],
            "chance": chance,
            "a": a,
            "dose": dose,
            "y": untreated + 2 * a,
            "gappy": np.where(rng.uniform(size=rows) < 0.1 * chance, np.nan, untreated + 2 * a),
            "response": untreated + 0.5 * dose,
            "event": (rng.uniform(size=rows) < 0.2 + 0.2 * chance + 0.2 * a) * 1,
        }
    )


def wider_table():
    """The table of release 0.2's cases, which also need clusters, weights, levels and a price."""
    rows, rng = table(4_000), np.random.RandomState(1)
    size = len(rows)
    store = rng.randint(80, size=size)
    arm = np.digitize(0.5 * rows.w + rng.normal(size=size), [-0.5, 0.5])
    price = 10 + rows.w + 1.5 * rng.normal(size=size)
    return rows.assign(
        store=store,
        in_store=rows.y + rng.normal(size=80)[store] * (1 + rows.a),
        copies=rng.randint(1, 5, size=size),
        survey=rng.uniform(0.5, 3, size),
        arm=np.array(["control", "email", "phone"], dtype=object)[arm],
        spend=10 + rows.w + 0.5 * arm + rng.normal(size=size),
        price=price,
        sales=20 + rows.w + np.sin(2 * rows.z) - 0.5 * price + rng.normal(size=size),
        varied=rows.y + rows.a * rows.z + rows.w**2,
        coin=(rng.uniform(size=size) < 0.5) * 1,
    )


def drawn_ids(settings):
    return sorted(survtmle.draw_sample(table(), **settings | {"n": 200})["key"].tolist())
