"""A run's rows as plain text."""

from __future__ import annotations

import pandas as pd


def summary(rows: pd.DataFrame) -> str:
    shown = ["estimand", "exposure", "outcome", "subgroup", "estimate", "std_error", "ci_lower", "ci_upper"]
    return str(rows[[*shown, "n_rows", "n_excluded", "n_sampled"]].to_string(index=False))
