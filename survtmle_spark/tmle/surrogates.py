"""The estimands' terms with stand-ins in place of the models, as a formula that an engine can sum."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from survtmle_spark.learners.features import Encoder, Features
from survtmle_spark.learners.surrogate import Grid, Surrogate, fit_surrogate, grids_for, indices_of
from survtmle_spark.nuisance.bounds import Bounds
from survtmle_spark.nuisance.exposures.base import Exposure
from survtmle_spark.nuisance.fitting import NuisanceFit
from survtmle_spark.nuisance.models import rows_from
from survtmle_spark.numeric.arrays import Array, logit
from survtmle_spark.numeric.ops import Ops, Values, balanced_sum, expit
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.plan import Plan
from survtmle_spark.tmle.spec import EstimandSpec
from survtmle_spark.tmle.terms import Family, Parameter

_FITTED_ROWS = 60_000
_LINKS = {
    "identity": (lambda values: values, lambda linear, ops: linear),
    "logit": (lambda values: np.clip(logit(values), -15, 15), expit),
    "log": (lambda values: np.log(np.maximum(values, 1e-6)), lambda linear, ops: ops.call("exp", linear)),
}


def term_name(fit: int, spec: EstimandSpec, term: int) -> str:
    assert spec.family is not None  # the settings refuse any other estimand
    return f"{fit}/{spec.family.name}/{term}"


def square_name(fit: int, parameter: Parameter) -> str:
    return f"{fit}/{parameter.label} squared"


@dataclass(frozen=True)
class _Linearised:
    """A parameter's influence curve, to first order in its terms."""

    family: Family
    parameter: Parameter
    means: Sequence[float]
    gradient: Sequence[float]

    def squared(self, terms: Sequence[Values]) -> Values:
        parts = zip(self.parameter.terms, self.means, self.gradient, strict=True)
        influence = balanced_sum([(terms[term] - mean) * slope for term, mean, slope in parts])
        return influence * influence


@dataclass(frozen=True)
class _FitSurrogates:
    coding: Coding
    outcome: Coding
    exposure: Exposure
    specs: Sequence[EstimandSpec]
    bounds: Bounds
    surrogates: Mapping[str, tuple[Surrogate, str]]  # by prediction, with its link
    curves: Sequence[_Linearised]


@dataclass(frozen=True)
class SurrogateTerms:
    """A `Formula`."""

    encoder: Encoder
    grids: Mapping[str, Grid]
    fits: Sequence[_FitSurrogates]
    propensity: str | None
    weight: str | None

    @property
    def levels(self) -> Mapping[str, Sequence[str | None]]:
        return {name: levels for name, levels in self.encoder.levels.items() if name in self._names}

    @property
    def _names(self) -> list[str]:
        used = (name for fit in self.fits for each, _ in fit.surrogates.values() for name in each.names)
        return sorted(set(used))

    def summands(
        self, columns: Mapping[str, Values], codes: Mapping[str, Values], ops: Ops
    ) -> dict[str, Values]:
        codings = {each.measure.name: each for fit in self.fits for each in (fit.coding, fit.outcome)}
        coded = ops.settle({name: each.code(columns[name], ops) for name, each in codings.items()})
        x = replace(self.encoder, levels=self.levels).features(columns, codes, ops)  # type: ignore[arg-type]
        known = {self.propensity: columns[self.propensity]} if self.propensity else {}
        indices = indices_of(
            replace(x, columns={**x.columns, **coded, **known}), self.grids, self._names, ops
        )
        found: dict[str, Values] = {"weight": 1.0}
        for index, fit in enumerate(self.fits):
            predicted = {
                name: _LINKS[link][1](each.predict(indices, ops), ops)
                for name, (each, link) in fit.surrogates.items()
            }
            a, y = coded[fit.coding.measure.name], coded[fit.outcome.measure.name]
            rows = rows_from(fit.exposure, a, y, ops.settle(predicted), fit.bounds, ops)
            for family, spec in {each.family: each for each in fit.specs if each.family}.items():
                terms = family.values(rows, ops)
                found |= {term_name(index, spec, term): values for term, values in enumerate(terms)}
                found |= {
                    square_name(index, each.parameter): each.squared(terms)
                    for each in fit.curves
                    if each.family is family
                }
        return {name: each * columns[self.weight] for name, each in found.items()} if self.weight else found


def fit_surrogates(plan: Plan, fits: Sequence[NuisanceFit]) -> SurrogateTerms:
    """From the models' predictions on some of the scored rows."""
    size = len(fits[0].sample.frame)
    at = np.arange(0, size, size // _FITTED_ROWS + 1)
    covariates = x = fits[0].main.problem.x.take(at)
    for fit in fits:
        x = x.with_column(fit.question.exposure.name, fit.main.problem.exposure[at])
    if plan.propensity:
        x = x.with_column(plan.propensity, fits[0].sample.frame[plan.propensity].to_numpy()[at])
    grids = grids_for(x)

    def columns_for(fit: NuisanceFit, name: str) -> Features:
        if plan.propensity and name == "g1":
            return replace(x, informative=(plan.propensity,))
        sees = fit.main.predicted[name].sees_exposure
        return replace(x, informative=covariates.informative + (fit.question.exposure.name,) * sees)

    def imitated(fit: NuisanceFit) -> _FitSurrogates:
        surrogates = {
            name: (
                fit_surrogate(columns_for(fit, name), grids, _LINKS[each.link][0](each.values[at])),
                str(each.link),
            )
            for name, each in fit.main.predicted.items()
        }
        # A stand-in has no business with a smaller chance than any that the models gave.
        least = [
            max(low, float(arm.g.min()))
            for low, arm in zip(fit.main.bounds.arms, fit.main.rows.arms, strict=True)
        ]
        question, bounds = fit.question, replace(fit.main.bounds, arms=tuple(least))
        return _FitSurrogates(
            question.coding,
            fit.outcome,
            question.exposure,
            question.specs,
            bounds,
            surrogates,
            list(_linearised(fit, at)),
        )

    weight = plan.weight.name if plan.weight else None
    return SurrogateTerms(fits[0].encoder, grids, [imitated(each) for each in fits], plan.propensity, weight)


def _linearised(fit: NuisanceFit, at: Array) -> Iterator[_Linearised]:
    rows = fit.main.rows.take(at)
    for spec in fit.question.specs:
        assert spec.family is not None
        means = np.array(spec.family.values(rows)) @ rows.weight
        for parameter in spec.parameters(fit.question.exposure):
            own = means[list(parameter.terms)]
            with np.errstate(all="ignore"):
                gradient = np.nan_to_num(parameter.combine(*own)[1:], posinf=0.0, neginf=0.0)
            yield _Linearised(spec.family, parameter, own.tolist(), gradient.tolist())
