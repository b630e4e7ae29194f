"""For each estimate, how strong a hidden confounder would have to be, and how strong some covariates are."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from survtmle_spark.analyses import sensitivity
from survtmle_spark.analyses.sensitivity import ConfoundedEstimate, Unexplained
from survtmle_spark.analyses.twins import twins_of
from survtmle_spark.nuisance.fitting import NuisanceFit, evaluate_nuisances, first_fit, without_covariates
from survtmle_spark.results.details import SensitivityDetails
from survtmle_spark.sampling.covariance import Influence
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.run import Run


def sensitivities(run: Run, benchmark: Sequence[str] = ()) -> list[SensitivityDetails]:
    """For `details`, in the estimates' order. It is empty where the question does not arise."""
    found: list[SensitivityDetails] = [{} for _ in run.estimates]
    asked = [at for at, each in enumerate(run.estimates) if each.spec.family and each.std_error > 0]
    if run.fit_options.propensity is not None:
        return found
    for at in asked:
        if run.estimates[at].spec.scale in ("ratio", "percentage") and _of_one_response(run.estimates[at]):
            found[at] = _e_values(run.estimates[at])
    bounded = [
        at
        for at in asked
        if "benchmark" in run.estimates[at].spec.supports and _of_one_response(run.estimates[at])
    ]
    for _, of_fit in groupby(bounded, lambda at: id(run.estimates[at].fit)):
        positions = list(of_fit)
        for at, each in zip(
            positions, _of_fit(run, [run.estimates[at] for at in positions], benchmark), strict=True
        ):
            found[at] = each
    return found


def _of_one_response(estimate: Estimate) -> bool:
    """The bounds are for a confounder of one outcome regression, with no noise from censoring in it."""
    parameter = estimate.parameter
    return len({each.response.name for each in parameter.means}) == 1 and "horizon" not in parameter.parts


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
    fitted, options = run.fitted_for(estimate)[response], replace(run.fit_options, against_quarter=False)
    if options.choice.by in names:
        options = replace(options, choice=replace(options.choice, by=None))
    short = without_covariates(options, fitted, names)
    if estimate.fit is fitted:
        return short
    return evaluate_nuisances(options, [{response: short}], estimate.fit.sample)[0][response]
