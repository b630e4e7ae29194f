"""Covariates as the network takes them: numbers of about unit size, and codes to look up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from survtmle_spark.learners.features import Features
from survtmle_spark.learners.ridge import one_hot
from survtmle_spark.numeric.arrays import Array

_SUMMARY_ROWS = 50_000  # enough for a column's moments and quantiles
EMBEDDING = 4  # numbers for each level
_FEW_LEVELS, _MOST_INDICATORS = 16, 64  # A small category gets indicators, while there is room for them.
_DISCRETE_VALUES, _MOST_DISCRETE = range(6, 101), 6  # Embeddings are slow, so few numbers get one.
_LONG_TAILED = 5.0  # a kurtosis. The normal distribution's is 3
_REACH = 8.0  # in standard deviations. One far value must not wreck the weights
_SCORES = np.linspace(-4, 4, 33)
_FINE_BINS = 4_096
_BAND_ROWS = 8  # times the square root of the rows: how many make one band in the search for jumps
_CONTRAST = np.array([0.5, -1, 0, 1, -0.5])  # of five bands' means. It is 0 on a straight line or a parabola
_CLEAR_JUMP = 6.0  # in standard errors, which noise does not reach in thousands of columns
_MOST_JUMPS = 4  # in one column


@dataclass(frozen=True)
class Inputs:
    """Both arrays are indexed by part, column and row."""

    numbers: Array  # the first column is 1
    codes: Array  # of the columns that get embeddings, whose levels are numbered on from one to the next
    levels: int


def inputs_of(x: Features, targets: Sequence[Array], rows: Array) -> Inputs:
    """The inputs of these `rows`, which are positions in `x` by part. A target is NaN where it is unknown."""
    numbers, moments, coded = [np.ones(rows.shape, np.float32)], _moments(targets), list(_discrete(x))
    for name in x.numeric:
        numbers += [each.astype(np.float32).take(rows) for each in _forms(x.columns[name], moments)]
    room = _MOST_INDICATORS
    for name in sorted(x.categorical, key=lambda name: len(x.levels[name])):
        if (count := len(x.levels[name])) <= max(min(_FEW_LEVELS, room), EMBEDDING):
            code, room = x.columns[name].take(rows), room - count
            numbers += [code == level for level in range(count)]
        else:
            coded.append((x.columns[name], count))
    starts = np.cumsum([0, *(count for _, count in coded)])
    codes = [code.take(rows) + start for (code, _), start in zip(coded, starts, strict=False)]
    return Inputs(_stacked(numbers, rows, np.float32), _stacked(codes, rows, np.int32), starts[-1])


def _stacked(columns: list[Array], rows: Array, kind: type) -> Array:
    """It empties the list as it goes, so that memory holds the columns only once."""
    found: Array = np.empty((len(rows), len(columns), rows.shape[1]), kind)
    for at in reversed(range(len(columns))):
        found[:, at] = columns.pop()
    return found


def _some(values: Array) -> Array:
    return values[:: len(values) // _SUMMARY_ROWS + 1]


def _discrete(x: Features) -> Iterator[tuple[Array, int]]:
    """Codes for the numbers that take few values, such as an hour, since their effects are often jagged."""
    values = {name: np.unique(_some(x.columns[name])) for name in x.numeric}
    names = [name for name in values if len(values[name]) in _DISCRETE_VALUES]
    for name in sorted(names, key=lambda name: -len(values[name]))[:_MOST_DISCRETE]:
        yield np.digitize(x.columns[name], values[name][1:]), len(values[name])


def _forms(values: Array, moments: Array) -> Iterator[Array]:
    """A column standardised, its normal scores if it has a long tail, and a step at each of its jumps."""
    if len(distinct := np.unique(some := _some(values))) <= 2:
        # Standardised, a rare indicator would be a large input, and its few rows would be overfitted.
        yield (values > distinct[0]) - np.mean(some > distinct[0])
        return
    centre, spread = some.mean(), some.std()
    yield (even := np.clip((values - centre) / spread, -_REACH, _REACH))
    if np.mean(np.square(np.square((some - centre) / spread))) > _LONG_TAILED:
        knots, index = np.unique(np.quantile(some, ndtr(_SCORES)), return_inverse=True)
        yield (even := np.interp(values, knots, np.bincount(index, _SCORES) / np.bincount(index)))
    for threshold in _jumps(even, moments):
        yield (even > threshold) - 0.5


def _jumps(values: Array, moments: Array) -> Iterator[float]:
    """The values at which some target's mean is discontinuous, as under a rule of eligibility.

    A network blurs a jump in the outcome regression and in the propensity score alike, and errors that the
    two share are bias. Given the step as an input, it needs no sharp edge of its own.
    """
    fine = ((values + _REACH) * (_FINE_BINS / (2 * _REACH))).astype(np.intp)
    sizes = np.bincount(fine)
    ranks = (sizes.cumsum() - sizes / 2) // (_BAND_ROWS * np.sqrt(len(values)))
    band = np.searchsorted(np.unique(ranks[sizes > 0]), ranks).take(fine)
    if (bands := band.max() + 1) < len(_CONTRAST):
        return
    count, sums, squares = np.split(one_hot(band, bands).T @ moments, 3, axis=1)
    count = np.maximum(count, 1)
    # The targets are standardised. A band with no event must not seem to be free of noise.
    means, noise = sums / count, np.maximum(squares / count - (sums / count) ** 2, 1) / count
    windows = np.arange(bands - len(_CONTRAST) + 1)[:, None] + np.arange(len(_CONTRAST))
    z = np.abs(_CONTRAST @ means[windows]) / np.sqrt(_CONTRAST**2 @ noise[windows])
    for _ in range(_MOST_JUMPS):
        first, target = np.unravel_index(z.argmax(), z.shape)
        if z[first, target] < _CLEAR_JUMP:
            return
        z[max(first - len(_CONTRAST) + 1, 0) : first + len(_CONTRAST)] = 0
        near = np.flatnonzero((band >= first) & (band < first + len(_CONTRAST)))
        near = near[moments[near, target] > 0]
        yield _best_split(values[near], moments[near, z.shape[1] + target])


def _moments(targets: Sequence[Array]) -> Array:
    """Rows × three blocks of columns: whether each target is known, it standardised, and its square."""
    found = np.empty((len(targets[0]), 3, len(targets)))
    for at, y in enumerate(targets):
        standard = np.nan_to_num((y - np.nanmean(y)) / np.nanstd(y))
        found[:, :, at] = np.column_stack([~np.isnan(y), standard, standard**2])
    return found.reshape(len(found), -1)


def _best_split(values: Array, y: Array) -> float:
    """The threshold that best divides `y` into two means."""
    distinct, index = np.unique(values, return_inverse=True)
    below, sums = np.bincount(index).cumsum(), np.bincount(index, y - y.mean()).cumsum()
    return float(distinct[np.argmax(sums**2 / np.maximum(below * (len(y) - below), 1))])
