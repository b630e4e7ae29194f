"""The second stage: a neural network on the whole evaluation sample, mixed with the first stage's models.

The first stage sees a small sample. Its error leaves a bias that does not fall as more rows are evaluated,
and so outgrows the standard error. The network learns from all of those rows. Each nuisance model takes as
much of it as held-out loss favours, so the first stage remains wherever it is the better.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survtmle_spark.learners.base import CrossFit, Model, Task, assign_folds
from survtmle_spark.learners.features import Features
from survtmle_spark.learners.network.heads import ROW, ExposureBasis, Head, Scale
from survtmle_spark.learners.network.training import PARTS, train_network
from survtmle_spark.learners.stack import best_shares
from survtmle_spark.learners.subgroups import evened_weights, positions_by_code
from survtmle_spark.nuisance.exposures.base import ModelRole, Regression, Trainer
from survtmle_spark.nuisance.exposures.continuous import SPREAD
from survtmle_spark.nuisance.folds import held_together
from survtmle_spark.nuisance.models import Models, fit_models, regressions_of
from survtmle_spark.nuisance.options import FitOptions
from survtmle_spark.nuisance.problem import Problem
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.covariance import SampleDesign

NETWORK = "network"  # Its name among a model's candidates.
_LEAST_ROWS = 5_000
_JUDGED_ROWS, _LEAST_SUBGROUP = 50_000, 2_000  # The first stage predicts slowly, so shares rest on a subset.
# From this share on, the network stands alone. A little of the first stage would cancel noise, which does the
# estimate no harm, and bring back bias, which does.
_DOMINANT = 2 / 3


@dataclass(frozen=True)
class _Mixed:
    first: Model
    network: Model
    share: Array  # the network's, by row

    def predict(self, features: Features) -> Array:
        share, found = self.share[features.columns[ROW]], self.network.predict(features)
        if len(rows := np.flatnonzero(share < 1)):
            found[rows] += (1 - share[rows]) * (self.first.predict(features.take(rows)) - found[rows])
        return found


@dataclass(frozen=True)
class Refit:
    """The network's version of one nuisance model."""

    rough: Model  # from half of the rows and a third of the training, for the comparison fit
    final: Model
    share: Array  # by row. It is the same throughout a subgroup

    @property
    def stands_alone(self) -> bool:
        return bool(self.share.min() == 1)

    def mixed_with(self, first: CrossFit, *, rough: bool = False) -> CrossFit:
        models = [_Mixed(model, self.rough if rough else self.final, self.share) for model in first.models]
        return CrossFit(models, first.candidates_with({"name": NETWORK, "weight": float(self.share.mean())}))


def numbered(x: Features) -> Features:
    """With each row's position, by which the network's predictions are looked up."""
    return replace(x, columns={**x.columns, ROW: np.arange(x.size)})


def second_stage(
    options: FitOptions, firsts: Sequence[Models], problems: Sequence[Problem], design: SampleDesign
) -> list[dict[ModelRole, Refit]]:
    """For each response of one exposure, its refitted models. They share one network."""
    shared, exposure, by = problems[0], firsts[0].exposure.name, options.choice.by
    # Any other learner stays the model that was asked for.
    worthwhile = options.choice.is_default and shared.x.informative and shared.x.size >= _LEAST_ROWS
    if not worthwhile or (part := _parts(options, shared, design)) is None:
        return [{} for _ in problems]
    weight = evened_weights(shared.weight, shared.x.columns[by]) if by else shared.weight
    learners = options.choice.learners(exposure)
    # The models of the exposure are the same for every response, so they are listed under the first.
    heads = {
        (index, role): head
        for index, (first, problem) in enumerate(zip(firsts, problems, strict=True))
        for role, regression in regressions_of(first, problem, learners).items()
        if (role.of_response or not index) and (head := _head(role, regression, exposure, weight))
    }
    if not heads:
        return [{} for _ in problems]
    models = zip(*train_network(shared.x, list(heads.values()), weight, part, options.seed), strict=True)
    refits = {
        (index, role): Refit(rough, final, _shares(firsts[index].fits[role], final, head, shared, by))
        for ((index, role), head), (rough, final) in zip(heads.items(), models, strict=True)
    }
    return [
        {role: refit for (owner, role), refit in refits.items() if owner == index or not role.of_response}
        for index in range(len(problems))
    ]


def final_models(first: Models, refits: Mapping[ModelRole, Refit], trainer: Trainer) -> Models:
    """The two stages mixed. The trainer has the first stage's rows, and another response's final fits."""
    if not refits:
        return first
    # A continuous exposure's spread is about its mean, so it is fitted again once that has changed.
    mixed = {role: fit for role, fit in mixed_models(first, refits).fits.items() if role != SPREAD}
    return fit_models(first.exposure, replace(trainer, known={**trainer.known, **mixed}))


def quarter_models(first: Models, refits: Mapping[ModelRole, Refit], trainer: Trainer) -> Models:
    """The first stage on a quarter of its rows, but for the models that the network has replaced."""
    known = dict(trainer.known)
    for role, fit in first.fits.items():
        if role in refits and refits[role].stands_alone:
            known[role] = refits[role].mixed_with(fit, rough=True)
        elif refits and role not in refits and role != SPREAD:
            known[role] = fit  # a constant, such as the slope on which a network's target was built
    return fit_models(first.exposure, replace(trainer, thinned=True, known=known))


def mixed_models(first: Models, refits: Mapping[ModelRole, Refit], *, rough: bool = False) -> Models:
    mixed = {role: refit.mixed_with(first.fits[role], rough=rough) for role, refit in refits.items()}
    return Models(first.exposure, {**first.fits, **mixed})


def rests_on_network(models: Models) -> bool:
    """Whether the network has the larger share, on average over the models that it refitted."""
    shares = [
        each["weight"] for fit in models.fits.values() for each in fit.candidates if each["name"] == NETWORK
    ]
    return bool(shares) and sum(shares) > len(shares) / 2


def _parts(options: FitOptions, problem: Problem, design: SampleDesign) -> Array | None:
    """Each row's part in the double cross-fitting, or None if there are too few independent units."""
    x = problem.x
    if options.whole_clusters and (cluster := held_together(design, problem.fold)) is not None:
        unit = np.unique(cluster, return_inverse=True)[1]
    elif design.counted:
        # In a table of counts, holding out a row removes one outcome from its covariates' pattern, and leaves
        # the others to mislead the network. So a pattern is held out whole.
        patterns = pd.DataFrame({name: x.columns[name] for name in x.informative}, copy=False)
        unit = pd.factorize(pd.util.hash_pandas_object(patterns, index=False))[0]
    else:
        return np.random.default_rng([options.seed, PARTS]).permutation(x.size) % PARTS
    sizes = np.bincount(unit)
    return assign_folds([sizes], PARTS, options.seed)[unit] if len(sizes) >= PARTS else None


def _head(role: ModelRole, regression: Regression, exposure: str, weight: Array) -> Head | None:
    x, y, rows = regression.x, regression.y, np.flatnonzero(~np.isnan(regression.y))
    if not (x.informative and len(rows) and np.ptp(y[rows]) > 0):
        return None
    scale = Scale.of(y[rows], weight[rows], regression.probability)
    return Head(x, y, ExposureBasis.over(x, exposure, rows), scale, role.of_outcome)


def _shares(first: CrossFit, network: Model, head: Head, problem: Problem, by: str | None) -> Array:
    """The network's share for each row. A subgroup that is large enough to judge it gets its own."""
    known = ~np.isnan(head.y)
    subgroups = positions_by_code(head.x, by).values() if by else ()
    groups = [np.arange(len(known)), *(rows for rows in subgroups if known[rows].sum() >= _LEAST_SUBGROUP)]
    most = _JUDGED_ROWS // min(len(groups), 5)
    judged = [rows[known[rows]][:: known[rows].sum() // most + 1] for rows in groups]
    at = np.concatenate(judged)
    x = head.x.take(at)
    predictions = np.column_stack([first.predict(x, problem.fold[at]), network.predict(x)])
    task = Task(x, head.y[at], problem.weight[at], problem.fold[at], problem.folds, head.scale.probability, 0)
    shares, start = np.empty(len(known), np.float32), 0
    for rows, size in zip(groups, map(len, judged), strict=True):
        own, start = np.arange(start, start + size), start + size
        share = best_shares(task.take(own), predictions[own])[1]
        shares[rows] = 1.0 if share >= _DOMINANT else share
    return shares
