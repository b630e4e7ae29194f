"""The covariates that say what a benchmark covariate says. While they stay in the models, it looks weak."""

import numpy as np
import pandas as pd

from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.fitting import NuisanceFit

_REPEATS = 0.9  # the share of one covariate's variance that another must explain to repeat it
_BANDS = 30
_LEAST_COINCIDENCES = 8  # that two 0/1 columns would have by chance, for having none to mark them as dummies


def twins_of(name: str, fit: NuisanceFit) -> list[str]:
    """Those that repeat it or that it repeats, its fellow dummies, and the parts of which it is a sum."""
    x, others = fit.main.problem.x, [each for each in fit.encoder.covariates if each != name]
    twins = {each for each in others if max(_explained(x, name, each), _explained(x, each, name)) > _REPEATS}
    twins |= _fellow_dummies(x, name, others)
    twins |= _parts(x, name, [each for each in others if each not in x.levels and each not in twins])
    return [each for each in others if each in twins]


def _explained(x: Features, target: str, by: str) -> float:
    """Adjusted R² of the target's ranks, or of its categories' indicators, within the groups of another."""
    values, groups = pd.Series(x.columns[target]), pd.Series(x.columns[by])
    if by not in x.levels and groups.nunique() > _BANDS:
        groups = groups.rank(pct=True) * _BANDS // 1

    def variance(within: pd.Series) -> float:
        if target in x.levels:
            left = 1 - values.groupby([within, values]).transform("size") / values.groupby(within).transform(
                "size"
            )
        else:
            left = (values.rank() - values.rank().groupby(within).transform("mean")) ** 2
        return left.sum() / freedom if (freedom := x.size - within.nunique()) else np.inf

    return 1 - variance(groups) / total if (total := variance(groups * 0)) > 0 else 0.0


def _fellow_dummies(x: Features, name: str, others: list[str]) -> set[str]:
    """Columns of two values, of which no row has more than one at its higher or rarer value."""
    columns = {each: x.columns[each] for each in (name, *others)}
    dummies = {each: values > values.min() for each, values in columns.items() if len(pd.unique(values)) == 2}
    if name not in dummies:
        return set()
    found, taken = set(), dummies.pop(name)
    for each, has in dummies.items():
        if not (has & taken).any() and has.mean() * taken.sum() >= _LEAST_COINCIDENCES:
            found.add(each)
            taken = taken | has
    return found


def _parts(x: Features, name: str, numbers: list[str]) -> set[str]:
    if name in x.levels or not 0 < len(numbers) < x.size / 10:
        return set()
    columns = x.matrix([name, *numbers])
    standard = (columns - columns.mean(axis=0)) / columns.std(axis=0).clip(1e-300)
    slopes = np.linalg.lstsq(standard[:, 1:], standard[:, 0], rcond=1e-8)[0]
    is_sum = np.var(standard[:, 0] - standard[:, 1:] @ slopes) < 0.01
    return {each for each, slope in zip(numbers, slopes, strict=True) if is_sum and abs(slope) > 0.1}
