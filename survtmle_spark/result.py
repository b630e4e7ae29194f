"""The result of one run."""

import json
import os
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from survtmle_spark.effect_model import EffectModel
from survtmle_spark.errors import SettingsError
from survtmle_spark.report.page import render_for_notebook, render_page
from survtmle_spark.report.summary import summary
from survtmle_spark.report.topics.confounding import bounds_table
from survtmle_spark.report.topics.overlap import balance_table
from survtmle_spark.results.storage.results import to_frame, write_results


class Result:
    """One row for each estimand, exposure, outcome and subgroup. It holds no rows of data.

    Example:
        result = estimate(table, exposure="treated", outcome="spend", covariates=["age"])
        print(result)
    """

    def __init__(self, table: pa.Table, models: Sequence[EffectModel] = ()) -> None:
        self._table, self._models = table, models

    def to_pandas(self) -> pd.DataFrame:
        """The rows of the results table.

        Example:
            result.to_pandas()[["estimand", "estimate", "ci_lower", "ci_upper"]]
        """
        return to_frame(self._table)

    @property
    def details(self) -> dict[str, Any]:
        """The first row's `details`: settings, design, learners, diagnostics and timings.

        Example:
            result.details["diagnostics"]["propensity_bounds"]
        """
        details: dict[str, Any] = json.loads(self._table["details"][0].as_py())
        return details

    @property
    def effect_model(self) -> EffectModel:
        """What `heterogeneity` learnt, to predict the effect on other rows.

        Example:
            result.effect_model.predict(next_month)
        """
        if len(self._models) != 1:
            raise SettingsError(
                "An effect model comes from a run with `heterogeneity`, one exposure and one outcome."
            )
        return self._models[0]

    def summary(self) -> str:
        """The answer in plain words, which is also what `print(result)` shows."""
        return summary(self.to_pandas())

    def sensitivity(self, outcome_share: float, exposure_share: float) -> pd.DataFrame:
        """Where each effect could lie, given a hidden confounder that explains these shares, such as 0.03.

        The shares are of the variation that the covariates leave. The columns are the keys, the bounds
        `lower` and `upper`, and their interval `ci_lower` and `ci_upper`. Only differences have bounds.

        Example:
            result.sensitivity(outcome_share=0.03, exposure_share=0.03)
        """
        return bounds_table(self.to_pandas(), outcome_share, exposure_share)

    def balance(self) -> pd.DataFrame:
        """Each covariate's mean and standard deviation in the reference arm and in each other.

        `before` and `after` are the standardised differences, unadjusted and under the estimand's weights.
        A category's mean is its share. The figures are the fitted sample's, weighted to stand for the table.

        Example:
            result.balance().round(2).to_csv("table_1.csv")
        """
        return balance_table(self.to_pandas())

    def to_html(self) -> str:
        """The report, as one self-contained page. It needs the `report` extra.

        Example:
            Path("report.html").write_text(result.to_html(), encoding="utf-8")
        """
        return render_page(self.to_pandas())

    def write(self, target: str | os.PathLike[str], format: str | None = None) -> None:
        """Store the rows in a results table, in place of any earlier rows of this run.

        Example:
            result.write("results", format="delta")
        """
        write_results(self._table, target, format)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str | None:
        return render_for_notebook(self.to_pandas())
