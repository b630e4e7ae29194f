"""Every setting, declared once. The help, the reference page and the checks all come from here."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from survtmle_spark.estimand import BUILT_IN, Estimand
from survtmle_spark.redact import redact
from survtmle_spark.settings import values

DEFAULT_N = 20_000


@dataclass(frozen=True)
class Role:
    """How the columns that a setting names are read. The readers, the checks and the plan all follow it."""

    text: Literal["any", "label", "refused"] = "any"  # what a reader makes of text in such a column
    measure: str | None = None  # The count codes it, as an `exposure`, an `outcome` or a weight.
    kinds: tuple[str, ...] | None = None  # the kinds of column that it takes, if not all of the usual ones
    is_key: bool = False  # It only tells rows apart, so it may be binary too.


_NUMBERS = ("integer", "float")


def _setting(
    read: values.Reader,
    meaning: str,
    default: Any = None,
    shown: str = "",
    role: Role | None = None,
    feature: bool = False,
) -> Any:
    """`shown` describes a default that is not a plain value. Estimands declare each `feature`."""
    plain = "" if default in (None, ()) else f"{default:,}" if type(default) is int else str(default).lower()
    about = {"read": read, "meaning": meaning, "shown": shown or plain, "role": role, "feature": feature}
    return field(default=default, metadata=about)


# ruff: noqa: RUF009  (`_setting` makes a dataclass field, not a shared default)
@dataclass(frozen=True)
class Settings:
    input: str | None = _setting(
        values.path, "A path or URI (Parquet, Delta, CSV, ORC, JSON Lines), or `table:NAME`"
    )
    where: str | None = _setting(
        values.text, "A Spark SQL condition that rows must meet. It may use derived columns"
    )
    derive: tuple[tuple[str, str], ...] = _setting(
        values.derivations, "A new column, as `NAME=EXPRESSION` in Spark SQL. Repeatable", ()
    )
    exposure: tuple[str, ...] = _setting(
        values.names, "The column whose effect is wanted, or several", (), role=Role(measure="exposure")
    )
    outcome: tuple[str, ...] = _setting(
        values.names, "The column that it may affect, or several", (), role=Role("refused", "outcome")
    )
    covariates: tuple[str, ...] = _setting(values.names, "The columns to adjust for", (), role=Role())
    categorical: tuple[str, ...] = _setting(
        values.names,
        "Numeric exposures, covariates or strata whose values are codes",
        (),
        "text is categorical",
    )
    estimand: tuple[str | Estimand, ...] = _setting(
        values.estimands,
        f"One or several of `{'`, `'.join(BUILT_IN)}`; in Python also an `Estimand`. "
        "NPVI, the non-parametric variable importance, is an effect per unit of the exposure",
        (),
        "`ate` for two values or several levels; for a number, `npvi` if it has rows at its reference, "
        "else `slope`",
    )
    reference: Any = _setting(
        values.reference,
        "The exposure's value that means unexposed, which the others are compared with, or a mapping with "
        "one for each exposure",
        shown="0, false or no",
    )
    shift: tuple[float, ...] = _setting(
        values.amounts,
        "The amount to add to every row's exposure, or several. It implies `estimand: shift`",
        (),
    )
    doses: tuple[float, ...] = _setting(
        values.amounts,
        "The exposures at which to give the curve. They imply `estimand: dose_response`",
        (),
        "the nine deciles",
    )
    per: dict[str, str] | None = _setting(
        values.by_name(values.text, "str | Mapping[str, str]", bare=False),
        "The denominator of each outcome that is a ratio metric, as `clicks=views`. Repeatable",
        (),
        role=Role("refused", "auxiliary"),
    )
    quantiles: tuple[float, ...] | dict[str, tuple[float, ...]] = _setting(
        values.by_name(values.shares, "float | Iterable[float] | Mapping[str, float | Iterable[float]]"),
        "The quantiles whose change is wanted, for every outcome or by outcome, as `latency=0.5,0.9`. They "
        "imply `estimand: quantile`",
        (),
    )
    winsorize: float | dict[str, float] | None = _setting(
        values.by_name(values.between(0.5, 1), "float | Mapping[str, float]"),
        "The quantile of the table at which to cap every outcome, or by outcome, as `revenue=0.99`",
        (),
    )
    instrument: str | None = _setting(
        values.text,
        "A column that moves the exposure, and the outcome only through it",
        role=Role(measure="exposure"),
        feature=True,
    )
    unit: tuple[str, ...] = _setting(
        values.names,
        "The columns that identify a unit, if the table is a panel with a row for each unit and period",
        (),
        role=Role("label", is_key=True),
        feature=True,
    )
    period: str | None = _setting(values.text, "A panel's column of periods", role=Role())
    controls: str = _setting(
        values.choice("not_yet", "never"),
        "A panel's controls: the units that are `not_yet` exposed, or `never`",
        "not_yet",
    )
    event: str | None = _setting(
        values.text,
        "If the outcome is a time, the column that says how it ended: 0 censored, 1 the event, another "
        "code a competing event",
        role=Role("refused", "auxiliary"),
        feature=True,
    )
    horizons: tuple[float, ...] = _setting(
        values.amounts,
        "With `event`, the times at which to give risks",
        (),
        "round numbers within the follow-up",
    )
    by: str | None = _setting(
        values.text,
        "A column whose values are subgroups. It is also adjusted for",
        role=Role("label"),
        feature=True,
    )
    strata: tuple[str, ...] = _setting(
        values.names,
        "Columns whose groups are drawn at their own rates. A numeric one with many values is cut into bands",
        (),
        "the exposure's arms or bands",
        Role(),
    )
    id: tuple[str, ...] = _setting(
        values.names,
        "The columns that identify a row",
        (),
        "the row's place in its file",
        Role("label", is_key=True),
    )
    cluster: tuple[str, ...] = _setting(
        values.names,
        "The columns that mark rows which are not independent, such as a customer or a store",
        (),
        role=Role("label", is_key=True),
        feature=True,
    )
    multiway: bool = _setting(
        values.switch, "Cluster by each `cluster` column in turn, and not by their combination", False
    )
    frequency: str | None = _setting(
        values.text,
        "A column that says how many identical rows this one stands for",
        role=Role("refused", "frequency", _NUMBERS),
        feature=True,
    )
    survey_weight: str | None = _setting(
        values.text,
        "A column of the table's own sampling weights",
        role=Role("refused", "survey_weight", _NUMBERS),
        feature=True,
    )
    n: int | None = _setting(
        values.whole(20), "The number of rows to fit the models on", shown=f"{DEFAULT_N:,}"
    )
    score_n: int | None = _setting(
        values.whole(0),
        "The size of the evaluation sample, on which the fitted models are scored; 0 is the fitted sample "
        "alone",
        shown="50 times `n`, as memory allows, with the default method and learner and built-in "
        "estimands; else 0",
    )
    half_width: float | None = _setting(
        values.between(0),
        "In place of `n`: the half-width that every interval must reach (of the logarithm, for ratios)",
        feature=True,
    )
    pilot_n: int | None = _setting(
        values.whole(20), "The pilot's size", shown="1,000, or more with many strata"
    )
    design: str | dict[str, float] = _setting(
        values.design,
        "`optimal`, `uniform`, `reuse` (the design of the last such run in `output`), "
        "or each stratum's relative chance of being drawn, as `1=4.4,2=0.6,3=0.1`",
        "optimal",
    )
    sampler: str = _setting(values.choice("pareto", "rejective"), "`pareto` or `rejective`", "pareto")
    method: str = _setting(
        values.choice("default", "paper"), "`default`, or `paper` for the published procedure", "default"
    )
    learner: Any = _setting(
        values.learner,
        "`auto`, `glm` or `boost`; in Python also a scikit-learn estimator. A mapping gives one for each of "
        "the models `outcome`, `exposure`, `dose` and `observed`",
        shown="`auto`; `glm` with `method: paper` or for a model with a formula",
    )
    outcome_model: str | None = _setting(
        values.text,
        "The outcome's formula for `glm`",
        shown="main terms and their products with the exposure",
    )
    exposure_model: str | None = _setting(values.text, "The exposure's formula for `glm`", shown="main terms")
    folds: int | None = _setting(
        values.whole(1, 50),
        "Cross-fitting folds; 1 is none",
        shown="5; 1 for a narrow `glm` on the sample alone",
    )
    propensity: float | str | dict[str, float] | None = _setting(
        values.propensity,
        "A known propensity score, or chance of being exposed: a number, a column, or each level's share, as "
        "`a=0.5,b=0.25,c=0.25`",
        shown="fitted",
        role=Role("refused", kinds=("float",)),
        feature=True,
    )
    missing: str = _setting(
        values.choice("drop", "model", "error"),
        "For rows with missing values: `drop`, `model` or `error`",
        "drop",
    )
    whole_table: bool | None = _setting(
        values.switch,
        "Finish with a pass over every row, for the precision of the whole table; `false` forbids it",
        shown="taken with a known `propensity`, and with the default learner where it clearly shortens "
        "an interval",
        feature=True,
    )
    level: float = _setting(values.between(0, 1), "The confidence level", 0.95)
    simultaneous: bool = _setting(
        values.switch, "Widen the intervals so that all of the run's hold together", False
    )
    conditional: bool = _setting(
        values.switch,
        "Give intervals for the effect on this table's own rows, and not on the population behind them",
        False,
        feature=True,
    )
    benchmark: tuple[str, ...] = _setting(
        values.names,
        "Covariates whose strength is the yardstick for a hidden confounder. Each costs another fit",
        (),
    )
    heterogeneity: bool = _setting(
        values.switch,
        "Learn who gains most from an exposure with two or more levels: the conditional average treatment "
        "effect (CATE)",
        False,
    )
    cost: float | dict[str, float] | None = _setting(
        values.by_name(values.finite, "float | Mapping[Any, float]"),
        "What it costs to expose a row, in the outcome's units: a number, or by level, as "
        "`email=0.1,call=4`. It implies `heterogeneity`",
        shown="0",
    )
    seed: int = _setting(values.whole(0), "The one seed of the draw, the folds and the learners", 1)
    engine: str = _setting(
        values.choice("auto", "spark", "embedded"),
        "`spark`, `embedded` (no Java), or `auto`, which takes Spark wherever it is in use or needed",
        "auto",
    )
    report: str | None = _setting(values.path, "A path for this run's HTML report")
    output: str | None = _setting(values.path, "The results table: a path, a URI or `table:NAME`")
    effects_output: str | None = _setting(
        values.path,
        "A table of `id` and `effect` for every eligible row, and with `cost` or several levels its "
        "`best` arm: a path, a URI or `table:NAME`. It implies `heterogeneity`",
    )
    model_output: str | None = _setting(
        values.path, "A JSON file for the effect model, which scores other tables. It implies `heterogeneity`"
    )
    scores_output: str | None = _setting(
        values.path,
        "A table of `id`, propensity score, predictions, influence and weight, for the rows that the "
        "driver held",
    )
    format: str | None = _setting(
        values.choice("parquet", "delta"),
        "`parquet` or `delta`",
        shown="that of the existing table, else `parquet` (`delta` in a catalog that has the connector)",
    )
    run_id: str | None = _setting(
        values.text, "The key of this run. Writing it again replaces it", shown="generated"
    )
    as_of: str | None = _setting(
        values.moment,
        "The date that the data stand for, which orders a history of runs",
        shown="the time of the run",
    )
    input_format: str | None = _setting(
        values.choice("parquet", "delta", "csv", "orc", "json", "feather", "spreadsheet", "stata", "spss"),
        "`parquet`, `delta`, `csv`, `orc`, `json`, `feather`, `spreadsheet`, `stata` or `spss`",
        shown="detected",
    )
    csv_encoding: str | None = _setting(values.text, "A CSV file's encoding", shown="detected")
    csv_separator: str | None = _setting(values.text, "Its separator", shown="detected")
    csv_decimal: str | None = _setting(values.choice(".", ","), "Its decimal mark", shown="detected")
    csv_quote: str | None = _setting(values.text, "Its quote character", shown="detected")
    csv_header_row: int | None = _setting(values.whole(1), "The line of its header, from 1", shown="detected")
    max_cells: int = _setting(values.whole(1), "The limit on sampled rows × columns", 100_000_000)
    max_categories: int = _setting(
        values.whole(1), "The limit on one covariate's categories in the sample", 100_000
    )
    max_strata: int = _setting(values.whole(1), "The limit on strata before pooling", 1_000_000)
    max_subgroups: int = _setting(values.whole(1), "The limit on the values of `by`", 1_000)

    def named_columns(self) -> Iterator[tuple[str, Role, str]]:
        """Each column that a setting gives a role, after that setting's name and the role."""
        for each in fields(self):
            value, role = getattr(self, each.name), each.metadata["role"]
            value = tuple(value.values()) if isinstance(value, dict) else value
            for name in value if isinstance(value, tuple) else [value]:
                if role and isinstance(name, str):
                    yield each.name, role, name

    @property
    def used(self) -> set[str]:
        """The settings that have a value, by the names that messages give them."""
        used = {name for name, value in vars(self).items() if name != "learner" and value}
        implied = {"heterogeneity": self.learns_effects, "missing: model": self.missing == "model"}
        return used | {name for name, holds in implied.items() if holds}

    @property
    def features(self) -> set[str]:
        """Those in use that every estimand of the run must support."""
        return self.used & {
            "missing: model",
            *(each.name for each in fields(self) if each.metadata["feature"]),
        }

    @property
    def assigned(self) -> tuple[str, ...]:
        """The columns whose values are compared: the exposures, or the instrument in their place."""
        return (self.instrument,) if self.instrument else self.exposure

    @property
    def pass_over_table(self) -> Literal["always", "if it helps", "never"]:
        if self.whole_table is not None:
            return "always" if self.whole_table else "never"
        if self.score_n is not None or self.half_width or self.own_estimands or self.method == "paper":
            return "never"
        if self.propensity is not None:  # Any model is then free of bias, so every row should count.
            return "always"
        return "if it helps" if self.default_learner and self.fold_count >= 3 else "never"

    def of_outcome(self, setting: str, outcome: str) -> Any:
        """The value of a setting that is given for every outcome, or as a mapping by outcome."""
        value = getattr(self, setting)
        return (value.get(outcome) if isinstance(value, dict) else value) or None

    def learner_for(self, model: str) -> Any:
        chosen = self.learner.get(model) if isinstance(self.learner, dict) else self.learner
        formula = self.outcome_model if model == "outcome" else model != "observed" and self.exposure_model
        if chosen is None and (self.method == "paper" or formula):
            return "glm"
        return "auto" if chosen is None else chosen

    @property
    def only_glm(self) -> bool:
        return all(self.learner_for(model) == "glm" for model in ("outcome", "exposure"))

    @property
    def default_learner(self) -> bool:
        return all(self.learner_for(model) == "auto" for model in ("outcome", "exposure"))

    @property
    def own_estimands(self) -> bool:
        return any(isinstance(each, Estimand) for each in self.estimand)

    @property
    def learns_effects(self) -> bool:
        return self.heterogeneity or self.cost is not None or bool(self.effects_output or self.model_output)

    @property
    def fold_count(self) -> int:
        return self.folds or (1 if self.only_glm and not (self.whole_table or self.score_n) else 5)

    def reference_of(self, exposure: str) -> Any:
        if isinstance(self.reference, dict):
            return self.reference.get(exposure)
        return self.reference if exposure in self.exposure else None

    def record(self) -> dict[str, Any]:
        """For the results table: plain values, with no credentials."""
        return {each.name: _plain(getattr(self, each.name)) for each in fields(self)}


# The settings that `predict` takes.
OF_PREDICT = ["input", "id", "output", "format", "where", "derive", "engine", "input_format"]
OF_PREDICT += [each.name for each in fields(Settings) if each.name.startswith("csv_")]


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    if isinstance(value, Estimand):
        return value.name
    if isinstance(value, str):
        return redact(value)
    return value if value is None or isinstance(value, int | float) else type(value).__name__
