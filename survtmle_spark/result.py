"""The result of one run."""

import json
import os
from typing import Any

import pandas as pd
import pyarrow as pa

from survtmle_spark.report.follow_up import bounds_table
from survtmle_spark.report.summary import summary
from survtmle_spark.results.storage.results import to_frame, write_results


class Result:
    """One row for each estimand, exposure, outcome and subgroup. It holds no rows of data."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table

    def to_pandas(self) -> pd.DataFrame:
        """The rows of the results table."""
        return to_frame(self._table)

    @property
    def details(self) -> dict[str, Any]:
        """The first row's `details`: settings, design, learners, diagnostics and timings."""
        details: dict[str, Any] = json.loads(self._table["details"][0].as_py())
        return details

    def summary(self) -> str:
        """The answer in plain words."""
        return summary(self.to_pandas())

    def sensitivity(self, outcome_share: float, exposure_share: float) -> pd.DataFrame:
        """Where each effect could lie, given a hidden confounder that explains these shares, such as 0.03.

        The shares are of the variation that the covariates leave. The columns are the keys, the bounds
        `lower` and `upper`, and their interval `ci_lower` and `ci_upper`. Only differences have bounds.
        """
        return bounds_table(self.to_pandas(), outcome_share, exposure_share)

    def to_html(self) -> str:
        """The report, as one self-contained page. It needs the `report` extra."""
        from survtmle_spark.report.page import render_page

        return render_page(self.to_pandas())

    def write(self, target: str | os.PathLike[str], format: str | None = None) -> None:
        """Store the rows in a results table, in place of any earlier rows of this run."""
        write_results(self._table, target, format)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str | None:
        from survtmle_spark.report.page import render_for_notebook

        return render_for_notebook(self.to_pandas())
