"""The types of `details`, the JSON that is stored with each estimate. It holds aggregates, never rows.

Stored keys are a promise: add to them, but never rename or remove one. Each key has a comment on its own
line, from which the reference page is made. JSON has no NaN or infinity, so such a number is stored as null.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, TypedDict

if TYPE_CHECKING:
    from typing_extensions import NotRequired


class RunDetails(TypedDict):
    """The same on every row of a run."""

    settings: SettingsDetails  # Every setting, with no credentials.
    input: dict[str, Any]  # The table's location, format and snapshot, and the engine that read it.
    columns: list[ColumnDetails]  # How each column was read.
    missing: dict[str, int]  # Rows that lack a value, by column.
    zero_weight: int  # The rows excluded for a weight of 0.
    notes: list[str]  # What the run chose or assumed, in sentences.
    timings: dict[str, float]  # Seconds, by stage.
    pass_failed: NotRequired[bool]  # Set if a pass over the whole table was tried, and left out.
    passes: int  # The number of passes over the table.
    versions: dict[str, str | None]  # Of this package, Python and the libraries.


class EstimateDetails(TypedDict):
    """A row that has no estimate lacks `interval` and all that follow it."""

    estimand: EstimandDetails  # What was estimated.
    question: QuestionDetails  # How the exposure and the outcome were coded.
    log_scale: bool  # Whether `std_error` is that of the estimate's logarithm.
    models: list[ModelDetails]  # Each nuisance model's role and arm.
    learners: dict[str, list[LearnerDetails]]  # Each nuisance model's mixture.
    folds: int  # The number of cross-fitting folds; 1 is no cross-fitting.
    design: DesignDetails  # How the fitted sample was drawn.
    warning_codes: NotRequired[list[str]]  # The code of each of the row's `warnings`, in the same order.
    stands_for: NotRequired[int]  # With `frequency`, the number of observations that the rows represent.
    split: NotRequired[SplitDetails]  # With a known `propensity`, the size of each arm against its plan.
    interval: NotRequired[IntervalDetails]  # How the confidence interval was formed.
    comparison: NotRequired[ComparisonDetails]  # The two arms' values that the estimate compares.
    model_error: NotRequired[ModelErrorDetails]  # The bias margin, which allows for the models' error.
    precision: NotRequired[PrecisionDetails]  # The fitted sample's variance, and that of larger samples.
    diagnostics: NotRequired[DiagnosticsDetails]  # Overlap (positivity), balance and influence.
    targeting: NotRequired[dict[str, Any]]  # What a user's estimand or the paper's method reported.
    clusters: NotRequired[ClusterDetails]  # With `cluster`, how many there are and what they cost.
    scoring: NotRequired[ScoringDetails]  # The evaluation sample, if it is more than the fitted sample.
    whole_table: NotRequired[WholeTableDetails]  # The pass over every row, if one was made.
    instrument: NotRequired[InstrumentDetails]  # With an `instrument`, its first stage and its strength.
    curves: NotRequired[list[CurveDetails]]  # With an `event`, on the first row: each arm's risk over time.
    panel: NotRequired[PanelDetails]  # With `unit`, on each `att`: the periods, the units and earlier trends.
    cohorts: NotRequired[list[CohortDetails]]  # On the same rows: the effect on each cohort.
    p_adjusted: NotRequired[float]  # Holm's p-value, over the run's exposures, levels and outcomes.
    heterogeneity: NotRequired[SubgroupTestDetails]  # With `by`, the test that the subgroups are equal.
    sensitivity: NotRequired[SensitivityDetails]  # How strong a hidden confounder would have to be.
    who_gains: NotRequired[CateDetails]  # With `heterogeneity`, how conditional effects (CATE) differ.


class Details(RunDetails, EstimateDetails):
    """All that one row stores."""


class SettingsDetails(TypedDict):
    """Every setting is stored under its own name. These are the ones that are read back."""

    estimand: list[str]  # Empty if each exposure took its default.
    covariates: list[str]  # In the order in which they were given.
    where: str | None  # The condition that eligible rows meet.
    derive: list[list[str]]  # The name and the expression of each derived column.
    by: str | None  # The column of subgroups.
    cluster: list[str]  # The columns that mark dependent rows.
    unit: NotRequired[list[str]]  # The columns that identify a panel's unit.
    controls: NotRequired[str]  # A panel's controls: `not_yet` or `never`.
    frequency: str | None  # The column of counts.
    survey_weight: str | None  # The column of survey weights.
    propensity: float | str | dict[str, float] | None  # The propensity score, if it is known.
    missing: str  # What was done about missing values.
    half_width: float | None  # The precision that was asked for.
    simultaneous: bool  # Whether the run's intervals hold together.
    conditional: NotRequired[bool]  # Whether the intervals are for the table's own rows.
    folds: int | None  # The number of folds, if it was given.
    method: str  # `default` or `paper`.
    cost: NotRequired[float | dict[str, float] | None]  # What it costs to expose a row.
    model_output: NotRequired[str | None]  # Where the effect model was saved.
    as_of: str | None  # The date or time that the data stand for, in ISO form; null for the time of the run.


class ColumnDetails(TypedDict):
    """Exposures and outcomes are described from the table, and other columns from the drawn rows."""

    name: str  # The column's name.
    role: str  # Such as `exposure`, `outcome` or `covariate`.
    read_as: Literal["number", "category"]  # How the models saw it.
    range: NotRequired[list[Any] | None]  # A number's least and greatest values; a date's are text.
    levels: NotRequired[int]  # The number of categories.
    names: NotRequired[list[str]]  # Up to six of the categories.
    missing: float  # The share of the rows that lack a value.
    kept_missing: float  # The share of the eligible rows that lack one, as `missing: model` allows.


class EstimandDetails(TypedDict):
    """The parts of the row's `estimand` label."""

    name: str  # The estimand, without its level, dose or shift.
    built_in: bool  # False for a user's own `Estimand`.
    level: NotRequired[str]  # The level or the dose that this row is for, as text.
    dose: NotRequired[float]  # The dose, as a number.
    quantile: NotRequired[float]  # The quantile, as a share.
    horizon: NotRequired[float]  # The time by which a risk or a restricted mean is taken.
    since: NotRequired[int]  # In an event study, the periods since the start.
    when: NotRequired[str]  # The periods that a panel's effect is for, in words.
    instrument: NotRequired[str]  # The instrument's column.
    instrument_values: NotRequired[list[str]]  # Its two values, the reference first; empty for a number.
    quantity: NotRequired[str]  # What changes, in words, if that is not the outcome's mean.
    shift: NotRequired[float]  # The amount added to every exposure.


class QuestionDetails(TypedDict):
    """The coding and the covariates."""

    kind: Literal["two", "levels", "dosed", "continuous", "cohorts"]  # `dosed` is semi-continuous.
    binary_exposure: bool  # Whether the exposure was coded as 0 and 1.
    binary_outcome: bool  # Whether the outcome was.
    reference: str  # The exposure's value that the others are compared with.
    exposed: str | None  # The value that this row compares with it; null for a continuous exposure.
    covariates: list[str]  # Those of the settings, and any that the run added, such as `by`.


class PanelDetails(TypedDict):
    """A panel's periods and units. The row's `n_rows`, `n_sampled` and `n_excluded` count units."""

    periods: list[str]  # All of them, in order.
    periods_used: int  # How many of the first ones have controls.
    evenly_spaced: bool  # False if some step between periods is half as long again as another.
    units: dict[str, int]  # The controls as `never`, then each cohort by its first exposed period.
    switches_off: int  # The units whose exposure stops again. They stay in their cohorts.
    always_exposed: int  # The units that were left out for being exposed in the first period.
    incomplete: int  # The units that were left out for lacking a period.
    trend_test: SubgroupTestDetails | None  # Wald's test that the effects before the start are all 0.
    band: float  # The half-width of the event study's simultaneous band, in standard errors.


class CohortDetails(TypedDict):
    """The units that were first exposed in the same period."""

    start: str  # That period.
    estimate: float | None  # The mean effect over their exposed periods.
    std_error: float | None  # Its standard error.


class ModelDetails(TypedDict):
    """One nuisance model."""

    role: str  # What it predicts: `outcome`, `exposure`, `dose`, `spread`, `observed` or `outcome_rest`.
    arm: str | None  # Its level, or `exposed` or `unexposed` if there are two; null if it serves every arm.
    key: str  # Its key in `learners`.


class LearnerDetails(TypedDict):
    """One learner."""

    name: str  # Such as `glm` or `boost`.
    loss: NotRequired[float | None]  # Out of fold: log loss, or the squared error of a rescaled number.
    weight: float  # Its share of the mixture.


class DesignDetails(TypedDict):
    """The sampling design. A sample that came already drawn has only the first four keys."""

    kind: str  # `optimal`, `uniform`, `given`, `reuse`, `all` (every row) or `sample` (already drawn).
    n: int  # The fitted sample's size.
    pilot_n: int  # The pilot's size.
    strata: list[StratumDetails]  # A subgroup's row lists only its own.
    sampler: NotRequired[str]  # `pareto` or `rejective`.
    reused_from: NotRequired[str | None]  # The run whose design was reused.
    variables: NotRequired[list[str]]  # The columns that define the strata.
    cuts: NotRequired[dict[str, list[float]]]  # Where each numeric one was cut into bands.
    pooled: NotRequired[int]  # How many small strata were pooled.


class StratumDetails(TypedDict):
    """One stratum."""

    label: str  # Such as `region=north, treated=1`.
    rows: int  # Its eligible rows.
    h: float  # Its chance of being drawn, relative to a uniform draw.
    p: float  # Its inclusion probability.
    sampled: int  # Its rows in the fitted sample.


class SplitDetails(TypedDict):
    """The test for a sample ratio mismatch in an experiment."""

    arms: list[ArmDetails]  # The reference first.
    units: Literal["rows", "clusters"]  # What was assigned, and so what is counted.
    p_value: float | None  # Of the χ² test that the counts fit the `propensity`.


class ArmDetails(TypedDict):
    """One arm."""

    label: str  # The exposure's value.
    rows: int  # The number of its rows, or of its clusters.
    expected: float  # The number that `propensity` implies.


class ComparisonDetails(TypedDict):
    """An arm beside the reference."""

    control: float | None  # The baseline: the outcome's adjusted value under the reference.
    treatment: float | None  # Its adjusted value under this row's arm.
    unadjusted: float | None  # What `estimate` would be from the arms' plain means.
    lift: LiftDetails | None  # The relative change; null unless the baseline is clearly above 0.
    variance_removed: float | None  # The share of a mean's variance that the covariates removed.


class LiftDetails(TypedDict):
    """The ratio of `treatment` to `control`, less 1."""

    estimate: float  # Such as 0.02 for a rise of 2%.
    ci_lower: float  # The lower end of its interval.
    ci_upper: float  # The upper end.


class InstrumentDetails(TypedDict):
    """The estimate is the reduced form divided by the first stage."""

    first_stage: EffectDetails  # The instrument's effect on the exposure.
    reduced_form: EffectDetails  # Its effect on the outcome: in a trial, the intention-to-treat effect.
    f_statistic: float | None  # The square of the first stage over its standard error; null if that is 0.
    anderson_rubin: bool  # Whether the interval inverts that test, and so may be lopsided or unbounded.


class CurveDetails(TypedDict):
    """One arm's risk of the event (its cumulative incidence). Each list has a value for each time."""

    arm: str  # The exposure's value.
    times: list[float]  # In rising order.
    risk: list[float | None]  # Adjusted for the covariates and for censoring.
    lower: list[float | None]  # The lower end of its pointwise interval.
    upper: list[float | None]  # The upper end.
    unadjusted: list[float | None]  # By Kaplan and Meier, or by Aalen and Johansen with competing events.
    at_risk: list[float]  # The number of the arm's rows that are still followed.


class EffectDetails(TypedDict):
    """An effect."""

    estimate: float  # Its value.
    std_error: float  # Its standard error.


class IntervalDetails(TypedDict):
    """The interval is the estimate, or its logarithm, plus or minus so many standard errors."""

    critical_value: float  # That number of standard errors.
    level_of_each: float  # This interval's own level. It is above `level` if the intervals hold together.
    freedom: float | None  # The degrees of freedom of Student's t; null for the normal distribution.


class ModelErrorDetails(TypedDict):
    """The square of `std_error` is the sum of the squares of the first two."""

    plain_std_error: float  # The standard error from the influence function alone.
    allowance: float  # The bias margin.
    drift: dict[str, float]  # The estimated remainder: how far each comparison fit moves the estimate.


class PrecisionDetails(TypedDict):
    """The variance of the estimate from the fitted sample alone."""

    variance_table: float  # The part that using every row would leave.
    variance_draw: float  # The part that is due to drawing a sample.
    gain: NotRequired[float | None]  # How many times the rows a uniform draw would need for this precision.
    by_n: NotRequired[list[WidthDetails]]  # The precision to expect from other sample sizes.


class WidthDetails(TypedDict):
    """One sample size's expected interval."""

    n: int  # The sample size.
    half_width: float  # With this run's design.
    uniform_half_width: float  # With a uniform draw.


class DiagnosticsDetails(TypedDict):
    """Checks on the fit. Only the rows for everyone have `overlap` and `balance`."""

    propensity_bounds: list[float]  # The range to which the propensity score was truncated.
    bounded_rows: int  # The number of sampled rows whose score was truncated.
    mean_influence: float  # The mean of the influence function, which targeting brings to 0.
    influence: InfluenceDetails  # How much of the variance a few rows carry.
    overlap: NotRequired[OverlapDetails]  # The distribution of the propensity score in each arm.
    balance: NotRequired[list[BalanceDetails]]  # The covariates that differ most between the arms.
    support: NotRequired[SupportDetails]  # Overlap for a continuous exposure.


class InfluenceDetails(TypedDict):
    """The influence function's concentration."""

    top_rows: list[int]  # Rising numbers of the most influential rows, from 1 to all.
    share_of_variance: list[float]  # The share of the variance that so many rows carry.
    effective_rows: float  # Kish's effective sample size of the sampling weights.


class OverlapDetails(TypedDict):
    """Two histograms of the propensity score, with bins of equal width in logits."""

    edges: list[float]  # The bins' edges, as probabilities.
    exposed: list[float]  # The share of the exposed rows, or of this level's, in each bin.
    unexposed: list[float]  # The share of the other rows in each bin.


class BalanceDetails(TypedDict):
    """The standardised mean difference of one covariate between two arms."""

    covariate: str  # Its name, with `=category` for a categorical one.
    before: float  # Unadjusted.
    after: float  # After weighting by the propensity score, as the estimand does.
    means: NotRequired[list[float]]  # Unadjusted, in the reference arm and then in the other.
    spreads: NotRequired[list[float]]  # The standard deviations, likewise.


class SupportDetails(TypedDict):
    """Whether a continuous exposure takes the values that the estimand needs."""

    variance_left: float  # The exposure's unexplained share of variance.
    unsupported: NotRequired[float]  # The share of rows for which the shift or the dose is an extrapolation.
    near: NotRequired[int]  # The number of rows, or clusters, near the dose.
    edges: NotRequired[list[float]]  # The edges of the two histograms that follow.
    before: NotRequired[list[float]]  # The centred exposure; for a shift, its residual.
    after: NotRequired[list[float]]  # The exposure's residual; for a shift, the shifted residual.


class ClusterDetails(TypedDict):
    """What clustering does to the standard error."""

    count: int  # The number of clusters in the evaluation sample.
    cost: float | None  # The standard error, as a multiple of that of independent rows.
    floor: float | None  # The share of the standard error that every row would leave.


class ScoringDetails(TypedDict):
    """The evaluation sample: the rows on which the fitted models were scored."""

    rows: int  # Its size.
    summed: bool  # Whether the engine then summed over every row of the table.
    sample_estimate: float | None  # The estimate from the fitted sample alone.
    sample_std_error: float | None  # That estimate's standard error.
    variance_draw: float  # The variance that scoring every row would remove.
    unseen_rows: int  # Rows with a value that the fitted sample never saw.


class WholeTableDetails(ScoringDetails):
    """The keys of `scoring`, and these."""

    plain_std_error: float  # The standard error without the bias margin.
    step: float  # How far the pass moved the estimate.
    fold_error: float  # The bias margin from models that were fitted on a quarter of the rows.
    bias: float  # The estimate, less the one that the default learner gives.
    bounded_rows: list[int]  # The numbers of rows with a truncated chance of being exposed, and unexposed.


class SubgroupTestDetails(TypedDict):
    """Wald's test, which for independent subgroups is Cochran's Q."""

    statistic: float | None  # Q.
    df: int  # Its degrees of freedom.
    p_value: float | None  # Null if there are too few clusters.


class SensitivityDetails(TypedDict, total=False):
    """A ratio has the two E-values. A difference has the rest, for bounds on the omitted-variable bias."""

    e_value: float | None  # The risk ratio that a confounder needs with exposure and outcome to erase it.
    e_value_of_interval: float | None  # The one that it needs to bring the interval to no effect.
    robustness_value: float  # The share of both residual variances that it must explain to erase it.
    robustness_of_interval: float  # The share that it must explain to bring the interval to 0.
    residual_variance: float  # The variance of the outcome that the models leave.
    representer_variance: float  # The mean square of the Riesz representer.
    scale: float  # The square root of the product of those two, which scales the bias.
    scale_variance: float  # The sampling variance of `scale`.
    covariance: float  # The covariance of `scale` with the estimate.
    benchmarks: list[BenchmarkDetails]  # The strength of each `benchmark` covariate.


class BenchmarkDetails(TypedDict):
    """A hidden confounder that is as strong as one covariate."""

    covariate: str  # That covariate.
    twins: NotRequired[list[str]]  # Covariates that repeat it, or its fellow dummies, left out with it.
    outcome_share: float  # The share of the outcome's residual variance that it would explain.
    exposure_share: float  # The same for the exposure.
    multiple: float | None  # How many times stronger it must be to erase the estimate; null if none would do.


class CateDetails(TypedDict, total=False):
    """Sorted group average treatment effects (GATES). With several levels, each has its own in `levels`."""

    obstacle: str  # Why differences between rows cannot be judged.
    p_value: float  # Of the one-sided test that the effect rises with the predicted effect.
    rows: int  # How many rows were ranked out of sample.
    fifths: list[GroupEffectDetails]  # The effect in each fifth of the rows, from the highest ranked down.
    gain: list[GroupEffectDetails]  # The change in everyone's mean from exposing the top one to five fifths.
    drivers: list[DriverDetails]  # The covariates on which the predicted effect depends most.
    splits: int  # The number of random splits over which the figures are averaged.
    level: str  # With several levels, the one that this entry compares with the reference.
    levels: list[CateDetails]  # One for each level but the reference. Their p-values allow for their number.
    policy: PolicyDetails  # The rule that gives each row its `best` arm.


class PolicyDetails(TypedDict):
    """The rule that gives each row the arm with the largest predicted effect less its cost."""

    costs: dict[str, float]  # By arm, the reference first.
    shares: dict[str, float]  # The share of the rows that the rule puts in each arm.
    single_arm: str  # The best arm if all rows must have the same.
    value: NotRequired[GroupEffectDetails]  # The rule's effect less its cost, against the reference for all.
    advantage: NotRequired[GroupEffectDetails]  # The same against `single_arm`, if the rule is another.


class GroupEffectDetails(TypedDict):
    """An effect in a part of the rows."""

    share: float  # That part's share of the rows.
    estimate: float  # The effect.
    std_error: float  # Its standard error.
    ci_lower: float  # The lower end of its interval.
    ci_upper: float  # The upper end.


class DriverDetails(TypedDict):
    """One covariate."""

    covariate: str  # Its name.
    share: float  # Its share of the permutation importance.
    top: float | str | None  # Its mean in the highest fifth, or the category that most sets that fifth apart.
    bottom: float | str | None  # The same for the lowest fifth.
