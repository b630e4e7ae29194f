# Made by `python scripts/generate.py` from api.py and settings/declaration.py. Edit those.
import os
from collections.abc import Iterable, Mapping
from datetime import date
from os import PathLike
from typing import Any, Literal, Protocol

import pandas as pd
from typing_extensions import TypedDict, Unpack

from survtmle_spark.errors import DataError as DataError
from survtmle_spark.effect_model import EffectModel as EffectModel
from survtmle_spark.estimand import Estimand as Estimand
from survtmle_spark.estimand import Fit as Fit
from survtmle_spark.result import Result as Result
from survtmle_spark.errors import SettingsError as SettingsError
from survtmle_spark.errors import SurvtmleError as SurvtmleError
from survtmle_spark.estimand import Targeted as Targeted

__version__: str
__all__ = ['DataError', 'EffectModel', 'Estimand', 'Fit', 'Result', 'SettingsError', 'SurvtmleError', 'Targeted', 'draw_sample', 'estimate', 'estimate_from_sample', 'load_effect_model', 'read_results']

class _Estimator(Protocol):
    def fit(self, *args: Any, **kwargs: Any) -> Any: ...
    def get_params(self) -> Any: ...

class _OfASample(TypedDict, total=False):
    where: str | None
    """A Spark SQL condition that rows must meet. It may use derived columns."""
    derive: str | Mapping[str, str] | Iterable[str | tuple[str, str]] | None
    """A new column, as `NAME=EXPRESSION` in Spark SQL. Repeatable."""
    exposure: str | Iterable[str] | None
    """The column whose effect is wanted, or several."""
    outcome: str | Iterable[str] | None
    """The column that it may affect, or several."""
    covariates: str | Iterable[str] | None
    """The columns to adjust for."""
    categorical: str | Iterable[str] | None
    """Numeric exposures, covariates or strata whose values are codes. Default: text is categorical."""
    estimand: str | Estimand | Iterable[str | Estimand] | None
    """One or several of `atc`, `ate`, `ato`, `att`, `dose_response`, `event_study`, `late`, `lift`, `mean_exposed`, `mean_unexposed`, `means`, `npvi`, `odds_ratio`, `quantile`, `risk_ratio`, `rmst`, `shift`, `slope`; in Python also an `Estimand`. NPVI, the non-parametric variable importance, is an effect per unit of the exposure. Default: `ate` for two values or several levels; for a number, `npvi` if it has rows at its reference, else `slope`."""
    reference: str | float | Mapping[str, str | float] | None
    """The exposure's value that means unexposed, which the others are compared with, or a mapping with one for each exposure. Default: 0, false or no."""
    shift: float | Iterable[float] | None
    """The amount to add to every row's exposure, or several. It implies `estimand: shift`."""
    doses: float | Iterable[float] | None
    """The exposures at which to give the curve. They imply `estimand: dose_response`. Default: the nine deciles."""
    per: str | Mapping[str, str] | None
    """The denominator of each outcome that is a ratio metric, as `clicks=views`. Repeatable."""
    quantiles: float | Iterable[float] | Mapping[str, float | Iterable[float]] | None
    """The quantiles whose change is wanted, for every outcome or by outcome, as `latency=0.5,0.9`. They imply `estimand: quantile`."""
    winsorize: float | Mapping[str, float] | None
    """The quantile of the table at which to cap every outcome, or by outcome, as `revenue=0.99`."""
    instrument: str | None
    """A column that moves the exposure, and the outcome only through it."""
    unit: str | Iterable[str] | None
    """The columns that identify a unit, if the table is a panel with a row for each unit and period."""
    period: str | None
    """A panel's column of periods."""
    controls: Literal['not_yet', 'never'] | None
    """A panel's controls: the units that are `not_yet` exposed, or `never`. Default: not_yet."""
    event: str | None
    """If the outcome is a time, the column that says how it ended: 0 censored, 1 the event, another code a competing event."""
    horizons: float | Iterable[float] | None
    """With `event`, the times at which to give risks. Default: round numbers within the follow-up."""
    by: str | None
    """A column whose values are subgroups. It is also adjusted for."""
    cluster: str | Iterable[str] | None
    """The columns that mark rows which are not independent, such as a customer or a store."""
    multiway: bool | None
    """Cluster by each `cluster` column in turn, and not by their combination. Default: false."""
    frequency: str | None
    """A column that says how many identical rows this one stands for."""
    survey_weight: str | None
    """A column of the table's own sampling weights."""
    method: Literal['default', 'paper'] | None
    """`default`, or `paper` for the published procedure. Default: default."""
    learner: Literal['auto', 'glm', 'boost'] | _Estimator | Mapping[str, str | _Estimator] | None
    """`auto`, `glm` or `boost`; in Python also a scikit-learn estimator. A mapping gives one for each of the models `outcome`, `exposure`, `dose` and `observed`. Default: `auto`; `glm` with `method: paper` or for a model with a formula."""
    outcome_model: str | None
    """The outcome's formula for `glm`. Default: main terms and their products with the exposure."""
    exposure_model: str | None
    """The exposure's formula for `glm`. Default: main terms."""
    folds: int | None
    """Cross-fitting folds; 1 is none. Default: 5; 1 for a narrow `glm` on the sample alone."""
    propensity: float | str | Mapping[Any, float] | None
    """A known propensity score, or chance of being exposed: a number, a column, or each level's share, as `a=0.5,b=0.25,c=0.25`. Default: fitted."""
    missing: Literal['drop', 'model', 'error'] | None
    """For rows with missing values: `drop`, `model` or `error`. Default: drop."""
    level: float | None
    """The confidence level. Default: 0.95."""
    simultaneous: bool | None
    """Widen the intervals so that all of the run's hold together. Default: false."""
    conditional: bool | None
    """Give intervals for the effect on this table's own rows, and not on the population behind them. Default: false."""
    benchmark: str | Iterable[str] | None
    """Covariates whose strength is the yardstick for a hidden confounder. Each costs another fit."""
    heterogeneity: bool | None
    """Learn who gains most from an exposure with two or more levels: the conditional average treatment effect (CATE). Default: false."""
    cost: float | Mapping[Any, float] | None
    """What it costs to expose a row, in the outcome's units: a number, or by level, as `email=0.1,call=4`. It implies `heterogeneity`. Default: 0."""
    seed: int | None
    """The one seed of the draw, the folds and the learners. Default: 1."""
    engine: Literal['auto', 'spark', 'embedded'] | None
    """`spark`, `embedded` (no Java), or `auto`, which takes Spark wherever it is in use or needed. Default: auto."""
    report: str | PathLike[str] | None
    """A path for this run's HTML report."""
    output: str | PathLike[str] | None
    """The results table: a path, a URI or `table:NAME`."""
    model_output: str | PathLike[str] | None
    """A JSON file for the effect model, which scores other tables. It implies `heterogeneity`."""
    format: Literal['parquet', 'delta'] | None
    """`parquet` or `delta`. Default: that of the existing table, else `parquet` (`delta` in a catalog that has the connector)."""
    run_id: str | None
    """The key of this run. Writing it again replaces it. Default: generated."""
    as_of: str | date | None
    """The date that the data stand for, which orders a history of runs. Default: the time of the run."""
    input_format: Literal['parquet', 'delta', 'csv', 'orc', 'json', 'feather', 'spreadsheet', 'stata', 'spss'] | None
    """`parquet`, `delta`, `csv`, `orc`, `json`, `feather`, `spreadsheet`, `stata` or `spss`. Default: detected."""
    csv_encoding: str | None
    """A CSV file's encoding. Default: detected."""
    csv_separator: str | None
    """Its separator. Default: detected."""
    csv_decimal: Literal['.', ','] | None
    """Its decimal mark. Default: detected."""
    csv_quote: str | None
    """Its quote character. Default: detected."""
    csv_header_row: int | None
    """The line of its header, from 1. Default: detected."""
    max_cells: int | None
    """The limit on sampled rows × columns. Default: 100,000,000."""
    max_categories: int | None
    """The limit on one covariate's categories in the sample. Default: 100,000."""
    max_strata: int | None
    """The limit on strata before pooling. Default: 1,000,000."""
    max_subgroups: int | None
    """The limit on the values of `by`. Default: 1,000."""

class _OfATable(_OfASample, total=False):
    input: str | PathLike[str] | None
    """A path or URI (Parquet, Delta, CSV, ORC, JSON Lines), or `table:NAME`."""
    strata: str | Iterable[str] | None
    """Columns whose groups are drawn at their own rates. A numeric one with many values is cut into bands. Default: the exposure's arms or bands."""
    id: str | Iterable[str] | None
    """The columns that identify a row. Default: the row's place in its file."""
    n: int | None
    """The number of rows to fit the models on. Default: 20,000."""
    score_n: int | None
    """The size of the evaluation sample, on which the fitted models are scored; 0 is the fitted sample alone. Default: 50 times `n`, as memory allows, with the default method and learner and built-in estimands; else 0."""
    half_width: float | None
    """In place of `n`: the half-width that every interval must reach (of the logarithm, for ratios)."""
    pilot_n: int | None
    """The pilot's size. Default: 1,000, or more with many strata."""
    design: str | Mapping[Any, float] | None
    """`optimal`, `uniform`, `reuse` (the design of the last such run in `output`), or each stratum's relative chance of being drawn, as `1=4.4,2=0.6,3=0.1`. Default: optimal."""
    sampler: Literal['pareto', 'rejective'] | None
    """`pareto` or `rejective`. Default: pareto."""
    whole_table: bool | None
    """Finish with a pass over every row, for the precision of the whole table; `false` forbids it. Default: taken with a known `propensity`, and with the default learner where it clearly shortens an interval."""
    effects_output: str | PathLike[str] | None
    """A table of `id` and `effect` for every eligible row, and with `cost` or several levels its `best` arm: a path, a URI or `table:NAME`. It implies `heterogeneity`."""
    scores_output: str | PathLike[str] | None
    """A table of `id`, propensity score, predictions, influence and weight, for the rows that the driver held."""

def draw_sample(data: Any = None, **settings: Unpack[_OfATable]) -> pd.DataFrame:
    """The rows that `estimate` would fit on, with their `stratum`, `inclusion_probability` and `weight`.

    With `output`, the sample is also stored there.

        sample = draw_sample("sales.parquet", exposure="discount", outcome="spend", n=5_000)"""

def estimate(data: Any = None, **settings: Unpack[_OfATable]) -> Result:
    """Estimate the effect of `exposure` on `outcome`, adjusted for `covariates`, from a designed sample.

    `data` is a Spark (classic or Connect), pandas, polars or Arrow table, a path, or `table:NAME`.

        result = estimate("sales.parquet", exposure="discount", outcome="spend", covariates=["age", "region"])
        print(result)"""

def estimate_from_sample(frame: pd.DataFrame, *, weight: str | None = None, stratum: str | None = None, **settings: Unpack[_OfASample]) -> Result:
    """The estimator alone, on every row of a weighted sample.

    `weight` and `stratum` name columns. With `stratum`, each stratum's weights must add up to its number
    of rows in the table, as those of `draw_sample` do. Without it, the weights' scale does not matter.

        estimate_from_sample(sample, weight="weight", stratum="stratum", exposure="discount", outcome="spend")"""

def load_effect_model(path: str | os.PathLike[str]) -> EffectModel:
    """The model that `model_output` or `EffectModel.save` wrote.

    load_effect_model("model.json").predict("customers.csv", id="customer")"""

def read_results(target: str | os.PathLike[str]) -> pd.DataFrame:
    """A results table, from a path, a URI or `table:NAME`, oldest run first.

    latest = read_results("results").iloc[-1]"""
