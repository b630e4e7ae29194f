"""For each estimate, how strong a hidden confounder would have to be, and how strong some covariates are."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import pandas as pd

from survtmle_spark.analyses import sensitivity
from survtmle_spark.analyses.sensitivity import ConfoundedEstimate, Unexplained
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.fitting import NuisanceFit, evaluate_nuisances, first_fit, without_covariates
from survtmle_spark.results.details import SensitivityDetails
from survtmle_spark.sampling.covariance import Influence
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.run import Run

_REPEATS = 0.9  # the share of one covariate's variance that another must explain to repeat it
_BANDS = 30
_LEAST_COINCIDENCES = 8  # that two 0/1 columns would have by chance, for having none to mark them as dummies


def sensitivities(run: Run, benchmark: Sequence[str] = ()) -> dict[int, SensitivityDetails]:
    """For `details`, by the position of each estimate for which the question arises."""
    if run.options.fit.propensity is not None:
        return {}
    asked = {at: each for at, each in enumerate(run.estimates) if _has_bounds(each)}
    found = {at: _e_values(each) for at, each in asked.items() if each.spec.scale in ("ratio", "percentage")}
    bounded = (at for at, each in asked.items() if "benchmark" in each.spec.supports)
    for _, of_fit in groupby(bounded, lambda at: id(asked[at].fit)):
        positions = list(of_fit)
        found |= zip(positions, _of_fit(run, [asked[at] for at in positions], benchmark), strict=True)
    return {at: each for at, each in found.items() if each}


def _has_bounds(estimate: Estimate) -> bool:
    """The bounds are for a confounder of one outcome regression, with no noise from censoring in it."""
    parameter = estimate.parameter
    of_one = len({each.response.name for each in parameter.means}) == 1 and "horizon" not in parameter.parts
    return of_one and estimate.spec.family is not None and estimate.std_error > 0


def _of_fit(run: Run, estimates: Sequence[Estimate], benchmark: Sequence[str]) -> list[SensitivityDetails]:
    left = [_unexplained(each, each.fit) for each in estimates]
    bounded = list(_confounded(estimates, left))
    found: list[SensitivityDetails] = [
        _stored(each, own) if each else {} for each, own in zip(bounded, left, strict=True)
    ]
    shorter: dict[frozenset[str], NuisanceFit] = {}
    for name in benchmark:
        twins = twins_of(name, first_fit(run.fitted))
        left_out = frozenset([name, *twins])
        if left_out not in shorter:
            with run.progress.stage("benchmark", f"Fitting again without {', '.join([name, *twins])}"):
                shorter[left_out] = _without(run, estimates[0], left_out)
        for estimate, own, each, stored in zip(estimates, left, bounded, found, strict=True):
            if each:
                shares = own.gain_over(_unexplained(estimate, shorter[left_out]))
                stored.setdefault("benchmarks", []).append(
                    {
                        "covariate": name,
                        "twins": twins,
                        "outcome_share": shares[0],
                        "exposure_share": shares[1],
                        "multiple": each.multiple_to_erase(*shares),
                    }
                )
    return found


def _unexplained(estimate: Estimate, fit: NuisanceFit) -> Unexplained:
    assert estimate.spec.family is not None
    rows = fit.rows.take(estimate.subgroup.rows)
    return sensitivity.unexplained(estimate.spec.family, estimate.parameter, rows)


def _confounded(
    estimates: Sequence[Estimate], left: Sequence[Unexplained]
) -> Iterator[ConfoundedEstimate | None]:
    """Each estimate with what its bounds need, or None where the models leave nothing unexplained."""
    design = estimates[0].fit.sample.design
    for _, group in groupby(zip(estimates, left, strict=True), lambda each: each[0].parameter.label):
        across = list(group)
        curves = [
            Influence(estimate.subgroup.rows, values)
            for estimate, own in across
            for values in (estimate.influence.values, own.influence / (2 * own.scale or 1))
        ]
        covariance = design.covariance(curves).total
        for at, (estimate, own) in enumerate(across):
            (on_scored, both), (_, of_scale) = covariance[2 * at : 2 * at + 2, 2 * at : 2 * at + 2]
            # After a pass over the whole table the estimate varies less, and its correlation is kept.
            both *= math.sqrt(estimate.variance.total / on_scored) if on_scored > 0 else 0.0
            parts = estimate.targeted.estimate, estimate.std_error, estimate.critical_value
            yield ConfoundedEstimate(*parts, own.scale, of_scale, both) if own.scale > 0 else None


def _stored(bounded: ConfoundedEstimate, left: Unexplained) -> SensitivityDetails:
    return {
        "robustness_value": bounded.robustness,
        "robustness_of_interval": bounded.robustness_of_interval,
        "residual_variance": left.outcome,
        "representer_variance": left.representer,
        "scale": bounded.scale,
        "scale_variance": bounded.scale_variance,
        "covariance": bounded.covariance,
    }


def _e_values(estimate: Estimate) -> SensitivityDetails:
    assert estimate.spec.family is not None
    rows, size = estimate.fit.rows.take(estimate.subgroup.rows), abs(estimate.targeted.estimate)
    per_unit = sensitivity.log_ratio_per_unit(estimate.spec.family, estimate.parameter, rows)
    if rows.outcome_range[0] < 0 or np.isnan(per_unit):
        return {}
    nearest = max(size - estimate.critical_value * estimate.std_error, 0)
    return {
        "e_value": sensitivity.e_value(per_unit * size),
        "e_value_of_interval": sensitivity.e_value(per_unit * nearest),
    }


def _without(run: Run, estimate: Estimate, names: Collection[str]) -> NuisanceFit:
    """The estimate's models without some covariates, fitted and evaluated on the same rows."""
    response = estimate.fit.response.name
    fitted, options = run.fitted_for(estimate)[response], replace(run.options.fit, against_quarter=False)
    if options.choice.by in names:
        options = replace(options, choice=replace(options.choice, by=None))
    short = without_covariates(options, fitted, names)
    if estimate.fit is fitted:
        return short
    return evaluate_nuisances(options, [{response: short}], estimate.fit.sample)[0][response]


def twins_of(name: str, fit: NuisanceFit) -> list[str]:
    """The covariates that say what this one says. While they stay in the models, it looks weak.

    They are those that repeat it or that it repeats, its fellow dummies, and the parts of which it is a sum.
    """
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
            alike, every = (values.groupby(each).transform("size") for each in ([within, values], within))
            left = 1 - alike / every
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
