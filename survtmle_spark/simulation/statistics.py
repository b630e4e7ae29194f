"""What a scenario's repetitions show, each figure with its Monte Carlo error."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import shapiro

from survtmle_spark.tmle.inference import critical_value

Z = critical_value(0.95)


@dataclass(frozen=True)
class Figure:
    value: float
    error: float

    def __str__(self) -> str:
        if not np.isfinite(self.value):
            return "–"
        if not self.error > 0:
            return f"{self.value:.3g}"
        decimals = max(0, 1 - int(np.floor(np.log10(self.error))))
        return f"{self.value:.{decimals}f} ± {self.error:.{decimals}f}"


def mean_of(values: pd.Series) -> Figure:
    return Figure(float(values.mean()), float(values.sem()))


def covers(records: pd.DataFrame, std_error: str = "std_error") -> pd.Series:
    """An interval that is made by inverting a test is judged by its own ends."""
    wald = records["error"].abs() <= records.get("critical_value", Z) * records[std_error]
    own = records.get("inside_ends", wald)
    return own.where(own.notna(), wald).astype(bool)


def share_of_95(covered: pd.Series) -> Figure:
    """The error is that of a true 95%, so it does not vanish when every interval covers."""
    return Figure(float(covered.mean()), float(np.sqrt(0.95 * 0.05 / max(len(covered), 1))))


def coverage(records: pd.DataFrame, std_error: str = "std_error") -> Figure:
    return share_of_95(covers(records, std_error))


def oracle_coverage(records: pd.DataFrame) -> str:
    """The coverage of the same estimator given the true nuisance functions, where the process has them."""
    oracle = records.reindex(columns=["oracle_error", "oracle_std_error"])
    if oracle.isna().any(axis=None):
        return "–"
    return f"{coverage(oracle.set_axis(['error', 'std_error'], axis=1)).value:.3f}"


def against_oracle(records: pd.DataFrame) -> tuple[float, Figure]:
    """The RMSE as a multiple of the oracle's, and the coverage, each with the oracle's own luck averaged out.

    The oracle is efficient, so its error is independent of a run's distance from it, and is normal. A few
    runs then say as much as hundreds would by counting.
    """
    gap = (records["error"] - records["oracle_error"]) / records["oracle_std_error"]
    reach = records["critical_value"] * records["std_error"] / records["oracle_std_error"]
    return float(np.sqrt(1 + (gap**2).mean())), mean_of(ndtr(reach - gap) - ndtr(-reach - gap))


def n_variance(records: pd.DataFrame) -> Figure:
    count = len(records)
    squares = (records["error"] - records["error"].mean()) ** 2 * count / max(count - 1, 1)
    return mean_of(records["n"] * squares)


def estimated_n_variance(records: pd.DataFrame) -> Figure:
    """n · se², which without the paper's factor 1 / (1 − Γ_n)² is its Σ_n."""
    return mean_of(records["n"] * (records["std_error"] * (1 - records["gamma_n"])) ** 2)


def normality(records: pd.DataFrame) -> str:
    """Shapiro and Wilk's p-value."""
    errors = records["error"].dropna()
    return f"{shapiro(errors).pvalue:.3f}" if len(errors) >= 3 else "–"
