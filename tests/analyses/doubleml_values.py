"""The calls that made doubleml_values.json. Run this file, with DoubleML installed, to make it again.

DoubleML is handed the predictions of plain regressions on every row, which are those of `learner: glm`.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

STORED = Path(__file__).with_suffix(".json")
COVARIATES = ["age", "z", "noise"]
SHARES = (0.04, 0.09)


def table():
    rng, rows = np.random.default_rng(0), 3_000
    age, z, noise = rng.uniform(-1.7, 1.7, (3, rows))
    a = (rng.random(rows) < expit(0.7 * age - 0.5 * z - 0.3)) * 1.0
    y = a * (0.6 + 0.3 * z) + 0.5 * age + z + (1 + a) * rng.normal(size=rows)
    price = 2 * a + 0.4 * age + rng.normal(size=rows)
    return pd.DataFrame({"age": age, "z": z, "noise": noise, "a": a, "y": y, "price": price})


def fitted(score, covariates):
    import doubleml
    import statsmodels.api as sm
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    rows = table()
    x, exposed = sm.add_constant(rows[covariates]), rows.a == 1
    exposure = "price" if score == "slope" else "a"
    data = doubleml.DoubleMLData(rows, "y", exposure, covariates)
    if score == "slope":
        predictions = {
            "ml_l": sm.OLS(rows.y, x).fit().predict(x),
            "ml_m": sm.OLS(rows.price, x).fit().predict(x),
        }
        model = doubleml.DoubleMLPLR(data, DMLDummyRegressor(), DMLDummyRegressor())
    else:
        predictions = {
            "ml_g0": sm.OLS(rows.y[~exposed], x[~exposed]).fit().predict(x),
            "ml_g1": sm.OLS(rows.y[exposed], x[exposed]).fit().predict(x),
            "ml_m": sm.Logit(rows.a, x).fit(disp=False).predict(x),
        }
        model = doubleml.DoubleMLIRM(data, DMLDummyRegressor(), DMLDummyClassifier(), score=score)
    return model.fit(
        external_predictions={exposure: {k: v.to_numpy()[:, None] for k, v in predictions.items()}}
    )


def values(score):
    from doubleml.utils import gain_statistics

    model = fitted(score, COVARIATES)
    # Its level is one-sided, so 0.975 gives the ends of a two-sided 95% interval.
    found = model.sensitivity_analysis(cf_y=SHARES[0], cf_d=SHARES[1], level=0.975).sensitivity_params
    gains = gain_statistics(model, fitted(score, COVARIATES[1:]))
    return {
        "estimate": model.coef.item(),
        "lower": found["theta"]["lower"].item(),
        "upper": found["theta"]["upper"].item(),
        "ci_lower": found["ci"]["lower"].item(),
        "ci_upper": found["ci"]["upper"].item(),
        "rv": found["rv"].item(),
        "rva": found["rva"].item(),
        "sigma2": model.sensitivity_elements["sigma2"].item(),
        "nu2": model.sensitivity_elements["nu2"].item(),
        "age": [gains["cf_y"].item(), gains["cf_d"].item()],
    }


if __name__ == "__main__":
    from importlib.metadata import version

    found = {
        "version": version("doubleml"),
        "ate": values("ATE"),
        "att": values("ATTE"),
        "slope": values("slope"),
    }
    STORED.write_text(json.dumps(found, indent=1) + "\n")
