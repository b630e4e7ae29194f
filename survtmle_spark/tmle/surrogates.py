"""The estimands' terms with surrogates in place of the nuisance models, as a formula that engines sum."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from survtmle_spark.learners.features import Encoder
from survtmle_spark.learners.lookups import Surrogate
from survtmle_spark.learners.surrogate import Grid, fit_surrogate, grids_for, indices_of
from survtmle_spark.nuisance.bounds import Bounds
from survtmle_spark.nuisance.exposures.base import Exposure
from survtmle_spark.nuisance.fitting import Fits, NuisanceFit, first_fit
from survtmle_spark.nuisance.models import rows_from
from survtmle_spark.nuisance.responses import Coded, Response
from survtmle_spark.numeric.arrays import Array, logit
from survtmle_spark.numeric.ops import Ops, Values, balanced_sum, expit
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.plan import Plan
from survtmle_spark.tmle.question import Question
from survtmle_spark.tmle.terms import Family, Mean, Parameter, TermMeans, untargeted

_FITTED_ROWS = 60_000
_LINKS = {
    "identity": (lambda values: values, lambda linear, ops: linear),
    "logit": (lambda values: np.clip(logit(values), -15, 15), expit),
    "log": (lambda values: np.log(np.maximum(values, 1e-6)), lambda linear, ops: ops.call("exp", linear)),
}


def term_name(question: int, family: Family | None, mean: Mean) -> str:
    assert family is not None  # An estimand that has none does not support `whole_table`.
    return f"{question}/{mean.response.name}/{family.name}/{mean.term}"


def square_name(question: int, parameter: Parameter) -> str:
    return f"{question}/{parameter.outcome}/{parameter.label} squared"


@dataclass(frozen=True)
class _Linearised:
    """A parameter's influence function, to first order in its terms."""

    terms: Sequence[str]
    means: Sequence[float]
    gradient: Sequence[float]

    def squared(self, summands: Mapping[str, Values]) -> Values:
        parts = zip(self.terms, self.means, self.gradient, strict=True)
        influence = balanced_sum([(summands[term] - mean) * slope for term, mean, slope in parts])
        return influence * influence


@dataclass(frozen=True)
class _SurrogateFit:
    """Stands for one `NuisanceFit`."""

    coding: Coding
    response: Response
    exposure: Exposure
    bounds: Bounds
    surrogates: Mapping[str, tuple[Surrogate, str]]  # by prediction, with its link
    terms: Mapping[str, tuple[Family, int]]  # by name, those that are to be summed

    def summands(self, coded: Coded, indices: Mapping[str, Values], ops: Ops) -> dict[str, Values]:
        predicted = {
            name: _LINKS[link][1](each.predict(indices, ops), ops)
            for name, (each, link) in self.surrogates.items()
        }
        a, y = coded[self.coding.measure.name], self.response.of_row(coded, ops)
        rows = rows_from(self.exposure, a, y, ops.settle(predicted), self.bounds, ops)
        values = cache(lambda family: family.values(rows, ops))
        return {name: values(family)[term] for name, (family, term) in self.terms.items()}


@dataclass(frozen=True)
class SurrogateTerms:
    """A `Formula` of every term, and of the square of each parameter's influence function."""

    encoder: Encoder
    grids: Mapping[str, Grid]
    fits: Sequence[_SurrogateFit]
    squares: Mapping[str, _Linearised]
    propensity: str | None
    weight: str | None

    @property
    def levels(self) -> Mapping[str, Sequence[str | None]]:
        return {name: levels for name, levels in self.encoder.levels.items() if name in self._names}

    @cached_property
    def _names(self) -> list[str]:
        return sorted(
            {name for fit in self.fits for each, _ in fit.surrogates.values() for name in each.names}
        )

    def summands(
        self, columns: Mapping[str, Values], codes: Mapping[str, Values], ops: Ops
    ) -> dict[str, Values]:
        codings = {
            each.measure.name: each for fit in self.fits for each in (fit.coding, *fit.response.columns)
        }
        coded = ops.settle({name: each.code(columns[name], ops) for name, each in codings.items()})
        x = replace(self.encoder, levels=self.levels).features(columns, codes, ops)  # type: ignore[arg-type]
        known = {self.propensity: columns[self.propensity]} if self.propensity else {}
        indices = indices_of(
            replace(x, columns={**x.columns, **coded, **known}), self.grids, self._names, ops
        )
        found: dict[str, Values] = {"weight": 1.0}
        for fit in self.fits:
            found |= fit.summands(coded, indices, ops)
        found |= {name: each.squared(found) for name, each in self.squares.items()}
        return {name: each * columns[self.weight] for name, each in found.items()} if self.weight else found


def fit_surrogates(plan: Plan, questions: Sequence[Question], scored: Sequence[Fits]) -> SurrogateTerms:
    """Each surrogate is fitted to a model's predictions on some rows of the evaluation sample."""
    first = first_fit(scored)
    size = len(first.sample.frame)
    at = np.arange(0, size, size // _FITTED_ROWS + 1)
    covariates = x = first.main.problem.x.take(at)
    for fits in scored:
        x = x.with_column(first_fit([fits]).exposure.name, first_fit([fits]).main.problem.exposure[at])
    if plan.propensity:
        x = x.with_column(plan.propensity, first.sample.frame[plan.propensity].to_numpy()[at])
    grids = grids_for(x)

    def imitation(fit: NuisanceFit, name: str) -> tuple[Surrogate, str]:
        predicted = fit.main.predicted[name]
        seen = covariates.informative + (fit.exposure.name,) * predicted.sees_exposure
        seen = (plan.propensity,) if plan.propensity and name == "g1" else seen
        target = _LINKS[predicted.link][0](predicted.values[at])
        return fit_surrogate(replace(x, informative=seen), grids, target), predicted.link

    surrogates, squares = [], dict[str, _Linearised]()
    for index, (question, fits) in enumerate(zip(questions, scored, strict=True)):
        squares |= dict(_linearised(index, question, fits, at))
        for fit in fits.values():
            imitated = {name: imitation(fit, name) for name in fit.main.predicted}
            terms = {
                term_name(index, spec.family, mean): (spec.family, mean.term)
                for spec, parameter in question.parameters
                for mean in parameter.means
                if spec.family and mean.response.name == fit.response.name
            }
            surrogates.append(
                _SurrogateFit(fit.coding, fit.response, fit.exposure, _bounds(fit), imitated, terms)
            )
    weight = plan.weight.name if plan.weight else None
    return SurrogateTerms(first.encoder, grids, surrogates, squares, plan.propensity, weight)


def _bounds(fit: NuisanceFit) -> Bounds:
    """A surrogate's propensity score may not fall below the least that the models gave."""
    least = (
        max(low, float(arm.g.min())) for low, arm in zip(fit.main.bounds.arms, fit.rows.arms, strict=True)
    )
    return replace(fit.main.bounds, arms=tuple(least))


def _linearised(index: int, question: Question, fits: Fits, at: Array) -> Iterator[tuple[str, _Linearised]]:
    # The point at which a parameter is linearised need only be near its estimate, so nothing is targeted.
    means_of = cache(
        lambda family: TermMeans(replace(family, target=untargeted), lambda name: fits[name].rows.take(at))
    )
    for spec, parameter in question.parameters:
        means = means_of(spec.family).means(parameter)
        gradient = np.nan_to_num(parameter.at(means)[1], posinf=0.0, neginf=0.0)
        terms = [term_name(index, spec.family, each) for each in parameter.means]
        yield square_name(index, parameter), _Linearised(terms, means.tolist(), gradient.tolist())
