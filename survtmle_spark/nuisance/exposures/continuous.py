"""A continuous exposure, such as a price. It has one arm, and is coded as its distance from the reference."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError
from survtmle_spark.learners.base import Constant, CrossFit, Model
from survtmle_spark.learners.features import Features
from survtmle_spark.nuisance.curves import DoseCurve, curve_for
from survtmle_spark.nuisance.densities import Density, fit_density
from survtmle_spark.nuisance.exposures.base import (
    DOSE,
    OBSERVED,
    OUTCOME,
    ExposureKind,
    ModelRole,
    Need,
    Prediction,
    Regression,
    Trainer,
    outcome_regression,
    unscaled,
)
from survtmle_spark.nuisance.problem import Bounds, Learners, Problem
from survtmle_spark.nuisance.rows import Arm
from survtmle_spark.numeric.arrays import Array, mean, quantiles
from survtmle_spark.numeric.ops import Ops, Values
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.labels import number_label
from survtmle_spark.table.source import Drawn

SPREAD, _REST = ModelRole("spread", "spread"), ModelRole("outcome, less its slope", "outcome_rest")
_SLOPE = ModelRole("slope", "outcome_slope")
_LEAST_SPREAD = 0.25  # of the average one
NO_VARIATION = 1e-6  # in the exposure's standard deviations
_DECILES = [tenth / 10 for tenth in range(1, 10)]
AT_DECILES = tuple(("", share) for share in _DECILES)  # It stands for the default doses until they are known.
_FEW_VALUES = 20
_LABEL_DIGITS = 3  # beyond those that tell the doses apart


@dataclass(frozen=True)
class SpreadModel:
    """σ(W), which is E[|A − μ| | W], with the density that goes with it."""

    relative: Model
    average: float
    density: Density

    def predict(self, features: Features) -> Array:
        return self.average * np.maximum(self.relative.predict(features), _LEAST_SPREAD)


@dataclass(frozen=True)
class Continuous:
    """The fields from `centre` on are known once rows are drawn, and then stay as they are for the run."""

    name: str
    needs: frozenset[Need]
    reference: float
    range: tuple[float, float]  # as coded
    in_formula: bool = False  # the outcome's formula sees it in its own units, and all else standardised
    shifts: tuple[float, ...] = ()
    doses: tuple[tuple[str, float], ...] = ()  # each one's label, and its value in the exposure's own units
    centre: float = 0.0
    deviation: float = 1.0
    values: tuple[float, ...] = ()  # if it has only a few
    curve: DoseCurve | None = None
    kind: ExposureKind = "continuous"
    labels: tuple[str, ...] = ("any amount",)
    predicted_outcomes: int = 1

    def in_arms(self, exposure: Values) -> list[Values]:
        return [exposure == exposure]

    def as_feature(self, x: Features, exposure: Array) -> Features:
        seen = exposure + self.reference if self.in_formula else (exposure - self.centre) / self.deviation
        return x.with_column(self.name, seen)

    def regressions(
        self, problem: Problem, learners: Learners, fits: Mapping[ModelRole, CrossFit]
    ) -> dict[ModelRole, Regression]:
        x, a = problem.x, problem.exposure
        found = {
            OUTCOME: outcome_regression(problem, learners.outcome, self.as_feature(x, a), True),
            DOSE: Regression(learners.dose, x, (a - self.centre) / self.deviation, False),
        }
        return found | ({_REST: self._rest(problem, learners, fits)} if _SLOPE in fits else {})

    def fit(self, trainer: Trainer) -> dict[ModelRole, CrossFit]:
        problem = trainer.problem
        fits = trainer.fit_each(self.regressions(problem, trainer.learners, {}))
        mu = self._mu(fits[DOSE].predict(problem.x, problem.fold))
        if "line" in self.needs:
            fits[_SLOPE] = trainer.known.get(_SLOPE) or self._fit_slope(problem, fits[OUTCOME], mu)
            fits |= trainer.fit_each({_REST: self._rest(problem, trainer.learners, fits)})
        if self.needs - {"line"}:
            fits[SPREAD] = trainer.known.get(SPREAD) or self._fit_spread(trainer, mu)
        return fits

    def predict(self, models: Mapping[ModelRole, Model], problem: Problem) -> dict[str, Prediction]:
        x, a = problem.x, problem.exposure

        def regression(at: Array) -> Array:
            return unscaled(models[OUTCOME].predict(self.as_feature(x, at)), problem)

        mu = self._mu(models[DOSE].predict(x))
        found = {"mu": Prediction(mu)}
        if SPREAD in models or OBSERVED in models:
            found["q0"] = Prediction(regression(a), sees_exposure=True)
        if _REST in models:
            slope, rest = models[_SLOPE].predict(x), models[_REST].predict(self._held_still(x))
            m = np.ptp(problem.model_range) * rest + slope * (mu - self.centre)
            found["m"] = Prediction(m)
            # Where every outcome is seen, the regression on the exposure cancels out of a slope.
            found.setdefault("q0", Prediction(m + slope * (a - mu), sees_exposure=True))
        if SPREAD in models:
            spread, density = models[SPREAD].predict(x), cast(SpreadModel, models[SPREAD]).density
            found["spread"] = Prediction(spread)
            for at, shift in enumerate(self.shifts):
                ratio = np.exp(density.log(a - shift, mu, spread) - density.log(a, mu, spread))
                found[f"ratio{at}"] = Prediction(ratio, "log", sees_exposure=True)
                change = regression(a + shift) - found["q0"].values
                found[f"change{at}"] = Prediction(change, sees_exposure=True)
            if self.curve:
                found["ratio"] = Prediction(np.exp(density.log_weight(a, mu, spread)), "log", True)
                for at, anchor in enumerate(self.curve.anchors):
                    found[f"anchor{at}"] = Prediction(regression(np.full(x.size, anchor)))
        return found

    def arms(
        self, exposure: Values, predicted: Mapping[str, Values], bounds: Bounds, ops: Ops
    ) -> tuple[tuple[Arm, ...], dict[str, Values]]:
        # A density's far tail is known less well than a small probability, so its ratios get a tighter bound.
        most, certain = bounds.observed ** (-2 / 3), ops.constant(1.0, exposure)
        ratios = {name: ops.clip(at, 0.0, most) for name, at in predicted.items() if name.startswith("ratio")}
        more = {**predicted, **ops.settle(ratios), "shifts": self.shifts, "curve": self.curve}
        return (Arm(self.in_arms(exposure)[0], more.pop("q0"), certain, certain),), more

    def _mu(self, standardised: Array) -> Array:
        return np.clip(self.centre + self.deviation * standardised, *self.range)

    def _held_still(self, x: Features) -> Features:
        """The covariates with the exposure as a constant, so that a formula which names it still runs."""
        return replace(self.as_feature(x, np.full(x.size, self.centre)), informative=x.informative)

    def _outcome_at(self, problem: Problem, outcome: CrossFit, exposure: Array) -> Array:
        return unscaled(outcome.predict(self.as_feature(problem.x, exposure), problem.fold), problem)

    def _fit_slope(self, problem: Problem, outcome: CrossFit, mu: Array) -> CrossFit:
        """The outcome regression's trend in the exposure. It need only be roughly right."""
        surprise = problem.exposure - mu
        own, expected = (self._outcome_at(problem, outcome, at) for at in (problem.exposure, mu))
        variance = max(mean(surprise**2, problem.weight), (NO_VARIATION * self.deviation) ** 2)
        slope = mean(surprise * (own - expected), problem.weight) / variance
        return CrossFit([Constant(slope)] * problem.folds)

    def _rest(self, problem: Problem, learners: Learners, fits: Mapping[ModelRole, CrossFit]) -> Regression:
        """Y less its trend in A. Fitting E[Y | W] directly would let μ's error flatten the slope."""
        y, missing = problem.outcome.copy(), np.flatnonzero(np.isnan(problem.outcome))
        if len(missing):
            y[missing] = self._outcome_at(problem.take(missing), fits[OUTCOME], problem.exposure[missing])
        rest = y - fits[_SLOPE].models[0].predict(problem.x) * (problem.exposure - self.centre)
        learner = learners.outcome_as_number or learners.outcome
        return Regression(learner, self._held_still(problem.x), rest / np.ptp(problem.model_range), False)

    def _fit_spread(self, trainer: Trainer, mu: Array) -> CrossFit:
        problem = trainer.problem
        size = np.abs(problem.exposure - mu)
        average = max(mean(size, problem.weight), NO_VARIATION * self.deviation)
        fit = trainer.fit(trainer.learners.dose, problem.x, size / average, None, False)
        spread = average * np.maximum(fit.predict(problem.x, problem.fold), _LEAST_SPREAD)
        density = fit_density(problem.exposure, mu, spread, problem.weight)
        return replace(fit, models=[SpreadModel(model, average, density) for model in fit.models])


def settled(exposure: Continuous, coding: Coding, drawn: Drawn, weight: Array, rows: float) -> Continuous:
    """The exposure with its scale, doses and spline. The estimate will rest on about `rows` rows."""
    a = coding.on(drawn.frame)
    _check_values(coding, a)
    # The table's ends are known, and give a scale even where the drawn rows hold one value.
    a, mass = np.append(a, exposure.range), np.append(weight, [1e-9 * weight.min()] * 2)
    centre = mean(a, mass)
    exposure = replace(exposure, centre=centre, deviation=math.sqrt(mean((a - centre) ** 2, mass)))
    if len(values := np.unique(a)) <= _FEW_VALUES:
        exposure = replace(exposure, values=tuple(values))
    if not exposure.doses:
        return exposure
    doses = _deciles(a + exposure.reference, mass) if exposure.doses == AT_DECILES else exposure.doses
    coded = [dose - exposure.reference for _, dose in doses]
    return replace(exposure, doses=doses, curve=curve_for(a, mass, coded, _units(drawn, a[:-2], rows)))


def _check_values(coding: Coding, a: Array) -> None:
    """The counts know the exposure's ends, but not whether any row lies between them."""
    if not coding.share_at_reference and np.isin(a, coding.range).all():
        low, high = (number_label(end + coding.measure.reference) for end in coding.range)
        raise DataError(
            f"The exposure {coding.measure.name!r} has no rows at the reference value "
            f"{coding.reference_label}: the drawn rows have only the values {low} and {high}. Set "
            "`reference` to the one that means unexposed."
        )


def _deciles(values: Array, weight: Array) -> tuple[tuple[str, float], ...]:
    """Only the labels are rounded, so that the doses do not depend on the units."""
    doses = np.unique(quantiles(values, weight, _DECILES))
    gap = np.diff(doses).min() if len(doses) > 1 else np.ptp(values)
    decimals = max(_LABEL_DIGITS - 1 - math.floor(math.log10(gap)), 0)
    return tuple((number_label(round(dose, decimals)), dose) for dose in doses.tolist())


def _units(drawn: Drawn, a: Array, rows: float) -> float:
    """The independent units behind a curve: the clusters, if each has one exposure for its many rows."""
    if drawn.cluster is None:
        return rows
    fits = len(pd.DataFrame({"cluster": drawn.cluster, "a": a}).drop_duplicates())
    return fits if fits < len(a) / 2 else rows
