"""The table of `Result.balance`, which a paper calls its Table 1."""

import math

import pandas as pd

from survtmle_spark.errors import DataError
from survtmle_spark.report.rows import distinct, read_rows


def balance_table(results: pd.DataFrame) -> pd.DataFrame:
    """Estimates that weight the same two arms in the same way share one block of rows."""
    blocks, absent = [], [math.nan, math.nan]  # Older runs stored no means or spreads.
    for row in read_rows(results):
        question, covariates = row.details["question"], row.details.get("diagnostics", {}).get("balance")
        if covariates and question["exposed"] != question["reference"]:
            instrument = row.details["estimand"].get("instrument")
            keys = {
                "exposure": instrument or row.exposure,
                "level": None if instrument else question["exposed"],
            }
            block = pd.DataFrame(
                keys | {"estimand": row.estimand, "covariate": [each["covariate"] for each in covariates]}
            )
            block[["mean_reference", "mean_exposed"]] = [each.get("means", absent) for each in covariates]
            block[["sd_reference", "sd_exposed"]] = [each.get("spreads", absent) for each in covariates]
            block[["before", "after"]] = [(each["before"], each["after"]) for each in covariates]
            blocks.append(block.sort_values("covariate"))
    if not blocks:
        raise DataError("Balance compares covariates between arms, and this result lacks one or the other.")
    return pd.concat(
        distinct(blocks, lambda each: each.drop(columns="estimand").to_json()), ignore_index=True
    )
