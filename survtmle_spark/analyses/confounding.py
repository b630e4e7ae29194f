"""For each finding, how strong a hidden confounder would have to be, and how strong some covariates are."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from survtmle_spark.analyses import sensitivity
from survtmle_spark.analyses.sensitivity import ConfoundedEstimate, Unexplained
from survtmle_spark.job.run import Run
from survtmle_spark.learners.features import learn_encoder
from survtmle_spark.nuisance.fitting import NuisanceFit, evaluate_nuisances
from survtmle_spark.nuisance.learners import learners_for
from survtmle_spark.nuisance.models import fit_models
from survtmle_spark.sampling.covariance import Influence
from survtmle_spark.settings import Settings
from survtmle_spark.tmle.estimates import Estimate

Stored = dict[str, Any]


def sensitivities(run: Run) -> list[Stored]:
    """For `details`, in the findings' order. It is empty where the question does not arise."""
    found: list[Stored] = [{} for _ in run.estimates]
    asked = [at for at, each in enumerate(run.estimates) if each.spec.family and each.std_error > 0]
    if run.settings.propensity is not None:
        return found
    for at in asked:
        if run.estimates[at].spec.scale in ("ratio", "percentage"):
            found[at] = _e_values(run.estimates[at])
    differences = [at for at in asked if run.estimates[at].spec.scale == "difference"]
    for _, of_pair in groupby(differences, lambda at: id(run.estimates[at].fit)):
        places = list(of_pair)
        for at, each in zip(places, _of_pair(run, [run.estimates[at] for at in places]), strict=True):
            found[at] = each
    return found


def _of_pair(run: Run, estimates: Sequence[Estimate]) -> list[Stored]:
    left = [_unexplained(each, each.fit) for each in estimates]
    bounded = list(_confounded(estimates, left))
    found = [_stored(each, own) if each else {} for each, own in zip(bounded, left, strict=True)]
    for name in run.settings.benchmark:
        with run.progress.stage("benchmark", f"Fitting again without {name}"):
            short = _without(run, estimates[0].fit, name)
        for estimate, own, each, stored in zip(estimates, left, bounded, found, strict=True):
            if each:
                shares = own.gain_over(_unexplained(estimate, short))
                stored.setdefault("benchmarks", []).append(
                    {
                        "covariate": name,
                        "outcome_share": shares[0],
                        "exposure_share": shares[1],
                        "multiple": each.multiple_to_erase(*shares),
                    }
                )
    return found


def _unexplained(estimate: Estimate, fit: NuisanceFit) -> Unexplained:
    assert estimate.spec.family is not None
    rows = fit.main.rows.take(estimate.subgroup.rows)
    return sensitivity.unexplained(estimate.spec.family, estimate.parameter, rows)


def _confounded(
    estimates: Sequence[Estimate], left: Sequence[Unexplained]
) -> Iterator[ConfoundedEstimate | None]:
    """None where the models leave nothing."""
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


def _stored(bounded: ConfoundedEstimate, left: Unexplained) -> Stored:
    return {
        "robustness_value": bounded.robustness,
        "robustness_of_interval": bounded.robustness_of_interval,
        "residual_variance": left.outcome,
        "representer_variance": left.representer,
        "scale": bounded.scale,
        "scale_variance": bounded.scale_variance,
        "covariance": bounded.covariance,
    }


def _e_values(estimate: Estimate) -> Stored:
    assert estimate.spec.family is not None
    rows, size = estimate.fit.main.rows.take(estimate.subgroup.rows), abs(estimate.targeted.estimate)
    per_unit = sensitivity.log_ratio_per_unit(estimate.spec.family, estimate.parameter, rows)
    if rows.outcome_range[0] < 0 or np.isnan(per_unit):
        return {}
    nearest = max(size - estimate.critical_value * estimate.std_error, 0)
    return {
        "e_value": sensitivity.e_value(per_unit * size),
        "e_value_of_interval": sensitivity.e_value(per_unit * nearest),
    }


def _without(run: Run, scored: NuisanceFit, name: str) -> NuisanceFit:
    """The pair fitted on the same rows and folds, and scored on the same rows, without one covariate."""
    fitted = next(
        each for each in run.fitted if each.question is scored.question and each.outcome is scored.outcome
    )
    short = _refitted(run.settings, fitted, name)
    return short if scored is fitted else evaluate_nuisances(run.settings, [short], scored.sample)[0]


def _refitted(settings: Settings, fit: NuisanceFit, without: str) -> NuisanceFit:
    names = [each for each in (*fit.encoder.fills, *fit.encoder.levels) if each != without]
    covariates, exposure = fit.sample.frame[names], fit.question.exposure
    encoder = learn_encoder(covariates, fit.sample.design.weight)
    problem = replace(fit.main.problem, x=encoder.encode(covariates))
    models = fit_models(exposure, problem, learners_for(settings, exposure.name))
    main = replace(fit.main, models=models, problem=problem, predicted=models.predict(problem))
    return replace(fit, encoder=encoder, main=main, comparisons={})
