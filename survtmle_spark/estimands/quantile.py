"""The change in a quantile: θ₁ − θ₀, where θₖ solves P(Y ≤ θ under arm k) = τ.

The indicator 1{Y ≤ θ} is regressed once, at a first guess of θ (the localised DML of Kallus, Mao and Uehara).
The interval inverts that of the distribution function, after Woodruff, so it needs no density.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from survtmle_spark.nuisance.responses import Coded, Response, Training
from survtmle_spark.nuisance.rows import Arm, Rows
from survtmle_spark.numeric.arrays import Array, effective_size, mean, quantiles
from survtmle_spark.numeric.ops import Ops, Values, balanced_sum
from survtmle_spark.tmle.estimability import SubgroupRows
from survtmle_spark.tmle.families import ARM_MEANS, against_reference
from survtmle_spark.tmle.inference import Interval, Joint
from survtmle_spark.tmle.spec import ANY_TABLE, EstimandSpec, Variables
from survtmle_spark.tmle.terms import Combine, Parameter, TermMeans, difference
from survtmle_spark.warning import WarningKind

_LEAST_BEYOND = 3  # rows of an arm on the quantile's thinner side
_HEAP, _LARGE_HEAP = 0.02, 0.1  # of an arm's rows
QUANTILE_AT_HEAP = WarningKind(
    "quantile_at_heap",
    "A quantile falls on a value that 10% of an arm's rows share, or 2% if it shows no clear change.",
    "The {share:g} quantile of {name!r} lies in a heap: {mass:.0%} of an arm's rows are at {value:g}. It "
    "cannot show a change that stays within the heap.",
    "Ask for another quantile, for the mean, or with `derive` for the chance of exceeding that value.",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Below(Response):
    """1{Y ≤ θ}, with each arm's own guess of θ."""

    outcome: Response
    share: float

    def learnt(self, training: Training) -> Response:
        y, exposure = self.outcome.values_on(training.sample), training.exposure
        weight, seen = training.sample.design.weight * training.inverse_propensity, ~np.isnan(y)
        arms = [inside & seen for inside in exposure.in_arms(training.trainer.problem.exposure)]
        # A guess at the greatest value would make the indicator constant.
        highest = np.unique(y[seen])[-2:][0]
        guesses = [
            min(quantiles(y[at], weight[at], [self.share])[0], highest) if at.any() else 0.0 for at in arms
        ]

        def of_row(coded: Coded, ops: Ops) -> Values:
            value, in_arms = self.outcome.of_row(coded, ops), exposure.in_arms(coded[exposure.name])
            return ops.where(ops.is_missing(value), value, _at_most(value, guesses, in_arms, ops))

        return replace(self, of_row=of_row)


def _at_most(values: Values, by_arm: Sequence[float], in_arms: Sequence[Values], ops: Ops) -> Values:
    limits = [ops.where(has, float(each), 0.0) for has, each in zip(in_arms, by_arm, strict=True)]
    return ops.where(values <= balanced_sum(limits), 1.0, 0.0)


@dataclass(frozen=True)
class _Distribution:
    """One arm's outcomes, weighted by the inverse of its propensity score."""

    values: Array  # distinct, and rising
    below: Array  # the share at or below each
    share: float  # τ
    at: int  # the position of the doubly robust quantile on these rows
    size: float  # Kish's

    @staticmethod
    def of(rows: Rows, arm: Arm) -> "_Distribution":
        weight, share = rows.weight * rows.observed * arm.has / arm.g, rows.more["share"]
        values, index = np.unique(rows.more["value"][weight > 0], return_inverse=True)
        below = np.bincount(index, weight[weight > 0]).cumsum() / weight.sum()
        # The regression corrects the weighted distribution by how far it misses the rows' covariates.
        at = np.searchsorted(below, share - (rows.weight @ arm.q - mean(arm.q, weight)) - 1e-9)
        return _Distribution(values, below, share, min(int(at), len(values) - 1), effective_size(weight))

    def quantile(
        self, below_own: float, z: float = 0.0, error: float = 0.0, *, summed: bool = False
    ) -> float:
        """Where the distribution, raised by z standard errors, first reaches τ.

        `below_own` estimates the share at or below `values[at]`. Even if the whole table was `summed` for
        that, the share between there and another value is known only from these rows.
        """
        between = self.below - self.below[self.at]
        errors = np.sqrt(error**2 + np.abs(between) / self.size) if summed else error
        reached = below_own + between + z * errors >= self.share - 1e-9
        return float(self.values[reached.argmax() if reached.any() else -1])

    def linearised(self, below_own: float) -> tuple[float, float]:
        """The quantile and its derivative, over Hall and Sheather's bandwidth."""
        x = ndtri(self.share)
        width = (1.96**2 * 1.5 * np.exp(-x * x) / (2 * np.pi) / (2 * x * x + 1) / self.size) ** (1 / 3)
        # At a heap the quantile does not move, but its influence must still show which clusters it rests on.
        fall = self.quantile(below_own - width) - self.quantile(below_own + width)
        return self.quantile(below_own), -max(fall, 1e-12 * np.ptp(self.values), 1e-100) / (2 * width)


def _localise(sample: Rows) -> Callable[[Rows, Ops], Rows]:
    """The indicators move from the first guesses to the quantiles of these rows."""
    found = [_Distribution.of(sample, arm) if sample.observed[arm.has].any() else None for arm in sample.arms]
    limits = [each.values[each.at] if each else 0.0 for each in found]

    def moved(rows: Rows, ops: Ops) -> Rows:
        below = _at_most(ops.fill(rows.more["value"], 0.0), limits, [arm.has for arm in rows.arms], ops)
        return replace(rows, outcome=below, more={**rows.more, "distributions": found})

    return moved


def _parameters(given: Variables) -> list[Parameter]:
    outcome, found = given.outcome, []
    for share in given.quantiles:
        below = _Below(
            f"{outcome.name} at its {share:g} quantile",
            (*outcome.columns, given.coding),
            outcome.of_row,
            (0.0, 1.0),
            True,
            partial(lambda share, coded, ops: {"value": outcome.of_row(coded, ops), "share": share}, share),
            outcome=outcome,
            share=share,
        )
        parts = {"quantile": share, "quantity": f"the {share:g} quantile of {outcome.name}"}
        for each in against_reference(f"quantile[{share:g}]", difference)(replace(given, outcome=below)):
            checks = (partial(_enough_beyond, share),)
            plain = replace(each, parts=parts | {**each.parts}, outcome=outcome.name, checks=checks)
            found.append(replace(plain, on_rows=partial(_on_rows, plain, outcome.name)))
    return found


def _enough_beyond(share: float, subgroup: SubgroupRows) -> str | None:
    rows = subgroup.rows
    fewest = min(np.count_nonzero(rows.observed[rows.arms[arm].has]) for arm in subgroup.arms)
    return "too few rows beyond the quantile" if fewest * min(share, 1 - share) < _LEAST_BEYOND else None


def _on_rows(plain: Parameter, name: str, terms: TermMeans) -> Parameter:
    """The means are the shares below these rows' quantiles. A distribution turns each into a quantile."""
    arms = [terms.rows(each.response).more["distributions"][each.term] for each in plain.means]

    def of_quantiles(function: Combine) -> Combine:
        def combine(*below: float) -> list[float]:
            values, slopes = np.transpose(list(map(_Distribution.linearised, arms, below)))
            value, *gradient = function(*values)
            return [value, *np.multiply(gradient, slopes)]

        return combine

    assert plain.sides is not None
    sides = of_quantiles(plain.sides[0]), of_quantiles(plain.sides[1])
    interval = partial(_interval, arms, terms.means(plain), name)
    return replace(plain, combine=of_quantiles(difference), sides=sides, interval=interval)


def _interval(arms: Sequence[_Distribution], sampled: Array, name: str, joint: Joint) -> Interval:
    """Each arm's interval, joined by Zou and Donner's rule for a difference."""
    errors, z = np.sqrt(np.maximum(np.diag(joint.covariance), 0)), joint.critical_value
    correlation = joint.covariance[0, 1] / errors.prod() if errors.all() else 0.0
    (low1, mid1, high1), (low0, mid0, high0) = (
        [arm.quantile(below, side * z, error, summed=below != own) for side in (1, 0, -1)]
        for arm, below, own, error in zip(arms, joint.means, sampled, errors, strict=True)
    )

    def reach(one: float, other: float) -> float:
        square = one**2 + other**2 - 2 * correlation * one * other
        return math.sqrt(max(square, 0) + (z * joint.bias_margin) ** 2)

    estimate, down, up = mid1 - mid0, reach(mid1 - low1, high0 - mid0), reach(high1 - mid1, mid0 - low0)
    mass, value = max((np.diff(arm.below, prepend=0)[arm.at], arm.values[arm.at]) for arm in arms)
    heaped = mass >= max(_HEAP if -up <= estimate <= down else _LARGE_HEAP, 2 * z * errors.max())
    warnings = (QUANTILE_AT_HEAP(share=arms[0].share, name=name, mass=mass, value=value),) if heaped else ()
    test = estimate, (down if estimate > 0 else up) / z
    return Interval(estimate - down, estimate + up, (down + up) / (2 * z), test, warnings=warnings)


SPEC = EstimandSpec(
    "quantile",
    "Quantile treatment effect (QTE)",
    "Setting {exposure} to {exposed} rather than {reference} changes {quantity} by {signed}",
    ("two", "levels"),
    _parameters,
    replace(ARM_MEANS, name="quantiles", localise=_localise),
    roles=("exposure", "outcome", "quantiles"),
    supports=ANY_TABLE | {"propensity"},
    estimator="Localised double machine learning",
    remark="That compares the two distributions. It is not the change in any one row.",
)
