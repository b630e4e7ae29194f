"""What the columns' values show by themselves: wild numbers, two spellings of a category, many gaps."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np

from survtmle_spark.diagnostics.summaries import LEAST_NAMED_ROWS, as_shown, kept_missing
from survtmle_spark.errors import listing
from survtmle_spark.numeric.arrays import Array, mean, quantiles
from survtmle_spark.numeric.outliers import wild_values
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.eligibility import missing_tally
from survtmle_spark.table.labels import number_label
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.run import Run
from survtmle_spark.warning import RunWarning, WarningKind

_MANY_FILLED = 0.05
_MOST_LISTED = 4
_SELDOM = 0.1  # of the rows
_FAR_WIDER = 2
_LEAST_WEIGHTED_ROWS, _WEIGHT_GAP = 30, 20
_JOINING_HYPHEN = re.compile(r"(?<=[^\W\d])\s*-\s*(?=[^\W\d])")
# A number is kept whole and so is a sign, because 1.5 is not 15 and A+ is not A−.
_MEANINGFUL = re.compile(r"\.?\d+(?:[.,]\d+)*|[^\s.,;:_'’\"!?]")

WILD_VALUES = WarningKind(
    "wild_values",
    "A number has values far from all its others, or a heap at a code such as −999 or 99.",
    "{name!r} has values that lie apart from its others, which run from {low} to {high}: {values}. "
    "They were taken as amounts, and can move the estimate far.",
    "If they are codes or errors, make them null with `derive` and nullif, or leave them out with `where`.",
)
ALIKE_CATEGORIES = WarningKind(
    "alike_categories",
    "Categories of one column differ only by case, spacing or punctuation.",
    "{name!r} has categories that differ only by case, spacing or punctuation, and were kept apart: "
    "{labels}.",
    "If they are the same, merge them with `derive`, as by lower, trim or regexp_replace.",
)
MUCH_FILLED_IN = WarningKind(
    "much_filled_in",
    "Under `missing: model`, a covariate is missing on more than 5% of the rows.",
    "Missing values were filled in: {shares} of the rows. On those rows, what the true values confound "
    "is not adjusted for.",
    "Compare with `missing: drop`, or add covariates that predict the missing values.",
)
LEVEL_DROPPED = WarningKind(
    "level_dropped",
    "Every row of one of an exposure's levels has a missing value.",
    "There is no estimate for {levels} of {name!r}: every such row was dropped for a missing value "
    "({tally}).",
    "Leave out the covariate that those rows lack.",
)
CONSTANT_COVARIATE = WarningKind(
    "constant_covariate",
    "A covariate has one value on every row that was drawn.",
    "Nothing was adjusted for by {names}: the same value stands on all {rows:,} rows that were used.",
    "If it should vary, check how it was read or derived. If not, take it out of `covariates`.",
)
WILD_WEIGHTS = WarningKind(
    "wild_weights",
    "A few rows have a `survey_weight` so far above the others' that they decide the estimate.",
    "The `survey_weight` {name!r} reaches {most:,.6g}, against a median of {usual:,.6g}. The rows count as "
    "only about {size:,.0f}, and the interval may be far too narrow.",
    "If the largest are codes or errors, leave them out with `where`. If not, cap them with `derive`.",
)
SELDOM_AT_REFERENCE = WarningKind(
    "seldom_at_reference",
    "No `estimand` was named, an amount is 0 on few rows or amid its other values, and `slope` would give "
    "less than half the interval.",
    "{name!r} is {reference} on {share:.1%} of the rows, so those were taken as unexposed and the default "
    "became `{estimand}`, which compares all other rows with them.",
    "If that is just one amount among others, ask for `estimand: slope`, which is far more precise. "
    "If not, name the estimand.",
)


def constant(run: Run) -> Iterator[RunWarning]:
    frame, informative = run.evaluated.frame, run.estimates[0].fit.encoder.informative
    suspects = (name for name in run.plan.covariates if name not in informative)
    if names := [name for name in suspects if frame[name].nunique(dropna=False) == 1]:
        yield CONSTANT_COVARIATE(names=listing(names), rows=run.evaluated.size)


def wild_weights(run: Run) -> Iterator[RunWarning]:
    """A fit passes close to a very heavy row, so that row's residual does not show what it costs."""
    design = run.evaluated.design
    if design.own_weight is None or design.counted or not run.plan.weight:
        return
    own, squares = design.own_weight, design.weight * design.own_weight
    size, rows = design.weight.sum() ** 2 / squares.sum(), design.draw_weight.sum()
    usual, high = quantiles(own, design.draw_weight, [0.5, 0.98])
    above = np.unique(own[own >= high])
    gaps = above[1:][above[1:] > _WEIGHT_GAP * above[:-1]]
    outliers_decide = len(gaps) and squares @ (own >= gaps[0]) > squares.sum() / 2
    if outliers_decide or size < min(_LEAST_WEIGHTED_ROWS, rows / 4):
        yield WILD_WEIGHTS(name=run.plan.weight.name, most=own.max(), usual=usual, size=size)


def seldom_at_reference(estimate: Estimate) -> Iterator[RunWarning]:
    fit, coding = estimate.fit, estimate.fit.coding
    share, (low, high) = coding.share_at_reference, coding.range
    by_chance = share < _SELDOM or low < 0 < high
    if not (by_chance and estimate.question.by_default and fit.exposure.kind == "dosed"):
        return
    rows = fit.rows.take(estimate.subgroup.rows)
    noise = mean(np.square(rows.outcome - rows.arms[0].q), rows.weight * rows.arms[0].has * rows.observed)
    slopes_variance = noise / mean(np.square(rows.exposure - rows.more["mu"]), rows.weight)
    if mean(np.square(estimate.targeted.influence), rows.weight) > _FAR_WIDER**2 * slopes_variance:
        facts = {"reference": coding.reference_label, "share": share, "estimand": estimate.spec.name}
        yield SELDOM_AT_REFERENCE(name=coding.measure.name, **facts)


def wild(run: Run) -> dict[str, RunWarning]:
    """A warning for each numeric column that has values far from all its others."""
    sample, codings, found = run.evaluated, run.codings, {}
    design = sample.design
    numeric = [name for name, each in codings.items() if not (each.binary or each.levels)]
    for name in (*numeric, *run.plan.numbers):
        values = sample.frame[name].to_numpy()
        apart = wild_values(values)
        if name in codings:  # Many rows at the reference, or at an outcome of 0, are no fault.
            reference = codings[name].measure.reference
            apart = apart[apart != reference]
            if _stray_reference(run, codings[name], values):
                apart = np.union1d(apart, [reference])
        if len(apart):
            inside = np.isin(values, apart)
            weight = (design.draw_weight * design.count)[inside]
            rows = np.bincount(np.searchsorted(apart, values[inside]), weight)
            kind, about = run.plan.kinds[name], "about " * bool((design.draw_weight[inside] != 1).any())
            listed = [
                f"{_shown(apart[at], kind)} in {about}{rows[at]:,.0f} row{'s' * (round(rows[at]) != 1)}"
                for at in np.argsort(-rows, kind="stable")[:_MOST_LISTED]
            ]
            more = f" and {len(apart) - _MOST_LISTED:,} more values" * (len(apart) > _MOST_LISTED)
            low, high = (_shown(end(values[~inside]), kind) for end in (np.nanmin, np.nanmax))
            found[name] = WILD_VALUES(name=name, values=", ".join(listed) + more, low=low, high=high)
    return found


def _stray_reference(run: Run, coding: Coding, values: Array) -> bool:
    """Whether an amount has a few rows at its reference, far from all others, as if it stood for unknown."""
    # To name an estimand that compares with the reference is to vouch for it.
    unvouched = any(
        each.by_default or each.exposure.kind == "continuous"
        for each in run.questions
        if each.coding is coding
    )
    if not (unvouched and 0 < coding.share_at_reference < _SELDOM) or coding.range[0] < 0 < coding.range[1]:
        return False
    distance = np.abs(values - coding.measure.reference)
    others = distance[distance > 0]
    nearest = np.unique(others)[:10]
    return len(nearest) > 1 and nearest[0] > max(3 * np.diff(nearest).mean(), others.std() / 2)


def misspelt(run: Run) -> Iterator[RunWarning]:
    frame = run.evaluated.frame
    exposures = [name for name, each in run.codings.items() if each.levels]
    for name in (each for each in (*exposures, *run.plan.labels) if run.plan.kinds[each] == "text"):
        counts = frame[name].value_counts()
        alike: dict[tuple[str, ...], dict[str, int]] = {}
        for label, count in counts[counts > 0].items():
            alike.setdefault(_spelling(str(label)), {})[str(label)] = count
        groups = [each for each in alike.values() if len(each) > 1]
        named = [listing(each, _MOST_LISTED) for each in groups if sum(each.values()) >= LEAST_NAMED_ROWS]
        if named:
            more = f"; and {len(groups) - len(named[:2]):,} more such" * (len(groups) > len(named[:2]))
            yield ALIKE_CATEGORIES(name=name, labels="; ".join(named[:2]) + more)


def filled_in(run: Run) -> Iterator[RunWarning]:
    sample = run.evaluated
    gapped = [name for name in run.plan.covariates if run.dropped.missing.get(name)]
    shares = sorted(((kept_missing(sample, name), name) for name in gapped), reverse=True)
    if many := [f"{name!r} on {share:.0%}" for share, name in shares if share > _MANY_FILLED]:
        more = f" and {len(many) - _MOST_LISTED:,} more covariates" * (len(many) > _MOST_LISTED)
        yield MUCH_FILLED_IN(shares=", ".join(many[:_MOST_LISTED]) + more)


def levels_lost(run: Run) -> Iterator[RunWarning]:
    for name, levels in run.dropped.levels.items():
        if levels:
            yield LEVEL_DROPPED(name=name, levels=listing(levels), tally=missing_tally(run.dropped.missing))


def _shown(value: float, kind: str) -> str:
    shown = as_shown(float(value), kind)
    return shown if isinstance(shown, str) else number_label(shown)


def _spelling(label: str) -> tuple[str, ...]:
    """What is left without case, spacing and punctuation."""
    folded = unicodedata.normalize("NFKC", label).casefold()
    return tuple(_MEANINGFUL.findall(_JOINING_HYPHEN.sub("", folded)))
