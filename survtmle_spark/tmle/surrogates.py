"""The estimands' terms with surrogates in place of the nuisance models, as a formula that engines sum."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from hashlib import sha1

import numpy as np

from survtmle_spark.learners.features import Encoder
from survtmle_spark.learners.lookups import Surrogate
from survtmle_spark.learners.surrogate import Grid, fit_surrogate, grids_for, indices_of
from survtmle_spark.nuisance.exposures.base import Exposure
from survtmle_spark.nuisance.fitting import Fits, NuisanceFit, first_fit
from survtmle_spark.nuisance.models import rows_from
from survtmle_spark.nuisance.problem import Bounds
from survtmle_spark.nuisance.responses import Coded, ForEngines, Response
from survtmle_spark.nuisance.rows import Rows
from survtmle_spark.numeric.arrays import Array, logit
from survtmle_spark.numeric.ops import Ops, Values, balanced_sum, expit
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.plan import Plan
from survtmle_spark.tmle.question import Question, unadjusted_fits
from survtmle_spark.tmle.terms import Family, Mean, Parameter, TermMeans, untargeted

RESIDUAL = ", residual part"  # ends the name of that part of a term
_FITTED_ROWS = 60_000
_LINKS = {
    "identity": (lambda values: values, lambda linear, ops: linear),
    "logit": (lambda values: np.clip(logit(values), -15, 15), expit),
    "log": (lambda values: np.log(np.maximum(values, 1e-6)), lambda linear, ops: ops.call("exp", linear)),
}


def term_name(prefix: str, family: Family | None, mean: Mean) -> str:
    assert family is not None  # An estimand that has none does not support `whole_table`.
    return f"{prefix}/{mean.response.name}/{family.name}/{mean.term}"


def square_name(prefix: str, parameter: Parameter) -> str:
    return f"{prefix}/{parameter.outcome}/{parameter.label} squared"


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
    corrected: ForEngines
    exposure: Exposure
    bounds: Bounds
    predictions: Mapping[str, str]  # by prediction, the key of its surrogate
    terms: Mapping[str, tuple[Family, int]]  # by name, those that are to be summed
    localised: Mapping[Family, Callable[[Rows, Ops], Rows]]

    def summands(
        self, coded: Coded, imitated: Mapping[str, Values], residuals: bool, ops: Ops
    ) -> dict[str, Values]:
        predicted = {name: imitated[key] for name, key in self.predictions.items()}
        a, y = coded[self.coding.measure.name], self.response.of_row(coded, ops)
        rows = rows_from(self.exposure, a, y, predicted, self.bounds, ops)
        more = {**rows.more, **self.response.beside(coded, ops)}
        rows = replace(rows, outcome=self.corrected(coded, rows, ops), more=more)
        values = cache(
            lambda family, whole: family.values(self.localised[family](rows, ops), ops, plug_in=whole)
        )
        return {
            name + ending: values(family, not ending)[term]
            for name, (family, term) in self.terms.items()
            for ending in (("", RESIDUAL) if residuals else ("",))
        }


@dataclass(frozen=True)
class SurrogateTerms:
    """A `Formula` of every term, and of the square of each parameter's influence function."""

    encoder: Encoder
    grids: Mapping[str, Grid]
    surrogates: Mapping[str, tuple[Surrogate, str]]  # each with its link
    fits: Sequence[_SurrogateFit]
    squares: Mapping[str, _Linearised]
    propensity: str | None
    weight: str | None
    residuals: bool  # whether the terms' residual parts are summed too

    @property
    def levels(self) -> Mapping[str, Sequence[str | None]]:
        return {name: levels for name, levels in self.encoder.levels.items() if name in self._names}

    @cached_property
    def _names(self) -> list[str]:
        return sorted({name for each, _ in self.surrogates.values() for name in each.names})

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
        imitated = ops.settle(
            {
                key: _LINKS[link][1](each.predict(indices, ops), ops)
                for key, (each, link) in self.surrogates.items()
            }
        )
        found: dict[str, Values] = {"weight": 1.0}
        for fit in self.fits:
            found |= fit.summands(coded, imitated, self.residuals, ops)
        found |= {name: each.squared(found) for name, each in self.squares.items()}
        return {name: each * columns[self.weight] for name, each in found.items()} if self.weight else found


def fit_surrogates(
    plan: Plan, questions: Sequence[Question], scored: Sequence[Fits], residuals: bool
) -> SurrogateTerms:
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

    surrogates: dict[str, tuple[Surrogate, str]] = {}

    def imitate(fit: NuisanceFit, name: str) -> str:
        predicted = fit.main.predicted[name]
        seen = covariates.informative + (fit.exposure.name,) * predicted.sees_exposure
        seen = (plan.propensity,) if plan.propensity and name == "g1" else seen
        target = _LINKS[predicted.link][0](predicted.values[at])
        # Outcomes share the propensity score, so equal predictions get one surrogate.
        key = f"{predicted.link} {sha1(target.tobytes()).hexdigest()}"
        if key not in surrogates:
            surrogates[key] = fit_surrogate(replace(x, informative=seen), grids, target), predicted.link
        return key

    surrogate_fits, squares = [], dict[str, _Linearised]()
    for index, (question, adjusted) in enumerate(zip(questions, scored, strict=True)):
        for prefix, fits in (
            (str(index), adjusted),
            (f"{index} unadjusted", unadjusted_fits(question, adjusted)),
        ):
            squares |= dict(_linearised(prefix, question, fits, at) if fits else ())
            surrogate_fits += [_surrogate_fit(prefix, question, fit, imitate) for fit in fits.values()]
    weight = plan.weight.name if plan.weight else None
    # Only the sums by cluster need the residual parts.
    residuals = residuals and bool(plan.cluster)
    return SurrogateTerms(
        first.encoder, grids, surrogates, surrogate_fits, squares, plan.propensity, weight, residuals
    )


def _surrogate_fit(
    prefix: str, question: Question, fit: NuisanceFit, imitate: Callable[[NuisanceFit, str], str]
) -> _SurrogateFit:
    terms = {
        term_name(prefix, spec.family, mean): (spec.family, mean.term)
        for spec, parameter in question.parameters
        for mean in parameter.means
        if spec.family and mean.response.name == fit.response.name
    }
    localised = {family: family.localise(fit.rows) for family in {each for each, _ in terms.values()}}
    corrected = fit.response.for_engines(fit.sample, fit.rows)
    predictions = {name: imitate(fit, name) for name in fit.main.predicted}
    return _SurrogateFit(
        fit.coding, fit.response, corrected, fit.exposure, _bounds(fit), predictions, terms, localised
    )


def _bounds(fit: NuisanceFit) -> Bounds:
    """A surrogate's propensity score may not fall below the least that the models gave."""
    least = (
        max(low, float(arm.g.min())) for low, arm in zip(fit.main.bounds.arms, fit.rows.arms, strict=True)
    )
    return replace(fit.main.bounds, arms=tuple(least))


def _linearised(prefix: str, question: Question, fits: Fits, at: Array) -> Iterator[tuple[str, _Linearised]]:
    # The point at which a parameter is linearised need only be near its estimate, so nothing is targeted.
    means_of = cache(
        lambda family: TermMeans(replace(family, target=untargeted), lambda name: fits[name].rows.take(at))
    )
    for spec, parameter in question.parameters:
        means = means_of(spec.family).means(parameter)
        gradient = np.nan_to_num(parameter.at(means)[1], posinf=0.0, neginf=0.0)
        terms = [term_name(prefix, spec.family, each) for each in parameter.means]
        yield square_name(prefix, parameter), _Linearised(terms, means.tolist(), gradient.tolist())
