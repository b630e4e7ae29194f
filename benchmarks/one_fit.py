"""Estimate the effect of A on Y in a Parquet file, and print the result and its cost as JSON.

It imports nothing from the benchmarks, so that it can run on any checkout of the package.
"""

import json
import resource
import sys
import time

import pandas as pd


def with_survtmle(table: pd.DataFrame) -> tuple[float, float]:
    from survtmle_spark import estimate

    covariates = list(table.columns.drop(["A", "Y"]))
    row = estimate(table, exposure="A", outcome="Y", covariates=covariates).to_pandas().iloc[0]
    return row.estimate, row.std_error


def with_doubleml(table: pd.DataFrame) -> tuple[float, float]:
    """LightGBM's defaults and five folds. It is told which columns are categories."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    covariates, text = list(table.columns.drop(["A", "Y"])), table.select_dtypes(exclude="number")
    coded = table.assign(**{name: pd.factorize(text[name])[0] for name in text})
    trees = {"verbose": -1, "categorical_column": [covariates.index(name) for name in text]}
    outcome = LGBMClassifier if table["Y"].nunique() == 2 else LGBMRegressor
    data = DoubleMLData(coded, "Y", "A", covariates)
    model = DoubleMLIRM(data, outcome(**trees), LGBMClassifier(**trees), n_folds=5).fit()
    return model.coef[0], model.se[0]


def main(program: str, path: str) -> None:
    fit, table = {"survtmle": with_survtmle, "doubleml": with_doubleml}[program], pd.read_parquet(path)
    fit(table.head(3_000).filter(items=[*table.columns[:2], "A", "Y"]))  # imports
    start = time.process_time()
    estimate, std_error = fit(table)
    seconds, mb = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(json.dumps({"estimate": estimate, "std_error": std_error, "seconds": seconds, "mb": mb}))


if __name__ == "__main__":
    main(*sys.argv[1:])
