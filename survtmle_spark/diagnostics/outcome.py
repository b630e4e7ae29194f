"""What the outcome shows of other columns: a covariate that determines it, or codes taken for a number."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survtmle_spark.diagnostics.significance import FALSE_ALARMS, some_of
from survtmle_spark.errors import listing
from survtmle_spark.nuisance.fitting import NuisanceFit
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.sampling.covariance import Influence
from survtmle_spark.table.labels import number_label
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.inference import critical_value
from survtmle_spark.warning import RunWarning, WarningKind

_MOST_ROWS, _LEAST_ROWS, _LEAST_OFF_MODE = 10_000, 50, 10
_UNEXPLAINED = 0.002  # of the variance. A baseline would have to have a correlation of 0.999
_BY_EXPOSURE = 0.02  # of what is unexplained. If the exposure has more, the covariate is only a good baseline
_MOST_STEPS = 10
_EXACT = 1e-6
_FEW_VALUES, _LEAST_VALUE_ROWS = 12, 20
_LEAST_TURN = 0.25  # of the effects' range

OUTCOME_DETERMINED = WarningKind(
    "outcome_determined",
    "One covariate explains 99.8% of the outcome and the exposure none of the rest, or several add up to it.",
    "The outcome {outcome!r} is all but determined by {names}, which leaves no room for an effect.",
    "Take out of `covariates` whatever is made from the outcome, or measured after the exposure.",
)
EFFECT_TURNS = WarningKind(
    "effect_turns",
    "An effect per unit is asked of an exposure with up to 12 values, along which the outcome clearly "
    "both rises and falls.",
    "The exposure {name!r} was read as an amount, but its effect rises and falls: against {first}, it "
    "is about {effects}. One slope hides that.",
    "List it in `categorical`, to get an estimate for each value.",
)


def determined(fit: NuisanceFit) -> Iterator[tuple[str, RunWarning]]:
    """The covariates that determine the outcome: by any function of one, or by a sum of several."""
    problem, design, encoder = fit.main.problem, fit.sample.design, fit.encoder
    rows = some_of(design.drawn[~np.isnan(problem.outcome[design.drawn])], _MOST_ROWS)
    if design.cluster is not None:  # Rows that repeat their cluster's values would seem to agree.
        rows = rows[np.sort(np.unique(design.cluster[rows], return_index=True)[1])]
    x, y, a = problem.x.take(rows), problem.outcome[rows], problem.exposure[rows]
    ranks, names = pd.Series(y).rank().to_numpy(), []
    for name in x.informative:
        known = fit.sample.frame[name].notna().to_numpy()[rows] if name in encoder.indicators else ...
        if _determines(x.columns[name][known], ranks[known], a[known], category=name in x.levels):
            names.append(name)
    if names := names or _summed_from({name: x.columns[name] for name in x.numeric}, y):
        found = OUTCOME_DETERMINED(names=listing(names, 4), outcome=fit.response.name)
        yield from ((name, found) for name in names)


def _determines(x: Array, y: Array, a: Array, *, category: bool) -> bool:
    """Rows that are next to each other in x differ in y by what x leaves unexplained."""
    if len(y) < _LEAST_ROWS:
        return False
    order = np.argsort(x)
    alike = np.diff(x[order]) == 0 if category else np.ones(len(x) - 1, bool)
    dy, da = np.diff(y[order])[alike], np.diff(a[order])[alike]
    off_mode = len(y) - np.unique(y, return_counts=True)[1].max()
    if off_mode < _LEAST_OFF_MODE or len(dy) < len(y) / 2:
        return False
    # A step function has a few jumps.
    squares = np.sort(dy**2)[: len(dy) - min(_MOST_STEPS, off_mode // 4)]
    if squares.mean() / 2 > _UNEXPLAINED * y.var():
        return False
    by_exposure = (dy @ da) ** 2 > max(_BY_EXPOSURE, 10 / len(dy)) * (dy @ dy) * (da @ da)
    return not (by_exposure and squares.any())


def _summed_from(columns: dict[str, Array], y: Array) -> list[str]:
    """The columns of which y is a linear function, if it is one."""
    if len(columns) < 2 or len(y) < max(_LEAST_ROWS, 2 * len(columns)) or not np.ptp(y):
        return []
    table = np.column_stack([*columns.values(), y])
    table = (table - table.mean(axis=0)) / np.maximum(table.std(axis=0), 1e-300)
    gram = table.T @ table / len(y)
    slopes = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=None)[0]
    exact = 1 - slopes @ gram[:-1, -1] < _EXACT
    return [name for name, slope in zip(columns, slopes, strict=True) if exact and abs(slope) > 0.01]


def bent(estimate: Estimate) -> Iterator[tuple[str, RunWarning]]:
    """An effect per unit of an exposure with a few values, along which the outcome both rises and falls."""
    fit = estimate.of_sample.fit
    rows, design = fit.rows, fit.sample.design
    if not estimate.spec.per_unit or "mu" not in rows.more:
        return
    values, index = np.unique(rows.exposure, return_inverse=True)
    if not 3 <= len(values) <= _FEW_VALUES:
        return
    inside = index[:, None] == np.arange(len(values))
    weight = design.weight * rows.observed
    # Two predictions stand for the covariates: the outcome's, whatever the exposure, and the exposure's.
    adjusters = [rows.more.get("m", rows.arms[0].q), rows.more["mu"]]
    matrix = np.column_stack([inside, *((each - each.mean()) / (each.std() or 1) for each in adjusters)])
    weighted = matrix.T * weight
    coefficients = np.linalg.lstsq(weighted @ matrix, weighted @ rows.outcome, rcond=1e-12)[0]
    left = (rows.outcome - matrix @ coefficients) * rows.observed
    kept = np.flatnonzero((design.count * (rows.observed > 0)) @ inside >= _LEAST_VALUE_ROWS)
    if len(kept) < 3:
        return
    # A rare outcome that one value's rows never show must not pass for a certain one.
    floor = np.array([mean(left**2, design.weight) / (design.count @ inside[:, at]) for at in kept])
    covariance = design.covariance([Influence(np.flatnonzero(index == at), left[index == at]) for at in kept])
    variance = np.maximum(np.diag(covariance.total), floor)
    reach = critical_value(1 - FALSE_ALARMS / len(kept) ** 2, max(covariance.freedom.min(), 1))
    effects = coefficients[kept] - coefficients[kept[0]]
    change = np.triu(effects - effects[:, None])
    clear = np.abs(change) > np.maximum(
        reach * np.sqrt(variance + variance[:, None]), _LEAST_TURN * np.ptp(effects)
    )
    if (change[clear] > 0).any() and (change[clear] < 0).any():
        coding = fit.coding
        labels = [number_label(round(values[at] + coding.measure.reference, 10)) for at in kept]
        listed = ", ".join(
            f"{effect:+.2g} at {label}" for effect, label in zip(effects[1:], labels[1:], strict=True)
        )
        name = coding.measure.name
        yield name, EFFECT_TURNS(name=name, first=labels[0], effects=listed)
