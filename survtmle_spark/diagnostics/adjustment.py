"""What the models have left of each covariate: imbalance between the arms, and confounding.

Both rest on a contrast of the exposure whose mean is 0 among rows with any covariates, if the exposure's
model is right. An estimate's bias is about the mean product of its errors with those of the outcome's model.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survtmle_spark.diagnostics import cures
from survtmle_spark.diagnostics.significance import margin, some_of
from survtmle_spark.diagnostics.summaries import compared_arms, tilt_of
from survtmle_spark.errors import listing
from survtmle_spark.nuisance.second_stage import rests_on_network
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.warning import RunWarning, WarningKind

_MOST_ROWS = 40_000
_BALANCED = 0.1  # the usual rule of thumb for a standardised difference
_BANDS, _MOST_UNBANDED = 5, 30
_LEAST_EXPECTED = 10  # rows of each arm in a band
_NEIGHBOURS = 4  # values, over which a smooth curve is as good as a straight line
_LEAST_ROUGH = 0.25  # of the confounding that is left, of which a code's is about a half

NUMBER_IS_CODE = WarningKind(
    "number_is_code",
    "A numeric covariate's very values, beyond any smooth curve, confound by more than a standard error.",
    "The covariate {name!r} was read as a number but acts like a code: its {values:,} values go with "
    "both exposure and outcome in no smooth order, so the estimate is still confounded.",
    "List it in `categorical`.",
)
UNBALANCED = WarningKind(
    "unbalanced",
    "After adjustment, part of a covariate's range clearly differs between the arms by more than 0.1 "
    "standard deviations, or confounds by more than a standard error.",
    "The adjustment left {names} unbalanced across {exposure!r}, {how}. The estimate may be biased.",
    (cures.USE_AUTO, cures.FIT_MORE, "List a code in `categorical`. Mend any poor overlap first."),
)


@dataclass(frozen=True)
class _Errors:
    """Some rows of an estimate, with what the models of the exposure and the outcome missed on each."""

    estimate: Estimate
    rows: Array
    contrast: Array
    residual: Array
    tilt: Array  # what the estimand makes of a row's weight
    std_error: float  # of the run's estimate
    tests: int

    @cached_property
    def weight(self) -> Array:
        weight = self.estimate.design.weight[self.rows]
        return weight / weight.sum()

    @cached_property
    def tolerance(self) -> float:
        """The estimate's standard error, in the units of the contrast times the residual."""
        ours, its = self.contrast * self.residual, self.estimate.targeted.influence[self.rows]
        spreads = np.linalg.norm(self.weight * np.array([ours, its]), axis=1)
        return float(self.std_error * spreads[0] / max(spreads[1], 1e-300))

    def margin(self, values: Array, tests: int = 1) -> float:
        return margin(self.estimate.design, self.rows, values, tests * self.tests)

    def imbalance(self, group: Array) -> float:
        """The largest standardised difference in a group's share, if it is clearly too large. Else 0."""
        share = np.bincount(group, self.weight * self.tilt)
        arms, count = self.estimate.fit.rows.arms, self.estimate.design.count[self.rows]
        fewest = min(count @ arms[arm].has[self.rows] for arm in compared_arms(self.estimate))
        testable = np.minimum(share, 1 - share) * fewest >= _LEAST_EXPECTED
        spread = np.sqrt(np.where(testable, share * (1 - share), np.inf))
        differences = (
            np.bincount(group, self.weight * self.contrast) - share * (self.weight @ self.contrast)
        ) / spread
        at = np.abs(differences).argmax()
        if (excess := abs(differences[at]) - _BALANCED) <= 0:
            return 0.0
        values = self.contrast * ((group == at) - share[at]) / spread[at] - differences[at]
        return float(abs(differences[at])) if excess > self.margin(values, testable.sum()) else 0.0

    def confounding(self, group: Array, *, rough: bool = False) -> float:
        """The bias that the groups leave, if it is clear and more than a standard error. Else 0.

        With `rough`, only what a smooth curve along the groups' order does not explain.
        """
        by_outcome = self.contrast * self._of_others(self.residual, group, rough)
        bias = float(self.weight @ by_outcome)
        if abs(bias) * (2 if rough else 1) <= self.tolerance:  # Half of a code's pattern looks smooth.
            return 0.0
        # Each is a fair test of one model, whatever the other's errors. A bias needs both to be wrong.
        by_exposure = self.residual * self._of_others(self.contrast, group, rough)
        return (
            bias if all(abs(bias) > self.margin(each - bias) for each in (by_outcome, by_exposure)) else 0.0
        )

    def _of_others(self, values: Array, group: Array, rough: bool) -> Array:
        """The mean in each row's group, less that of all rows or a line through its neighbours'.

        The row's own part is taken out, so that its two errors are never multiplied.
        """
        mass, sums = np.bincount(group, self.weight), np.bincount(group, self.weight * values)
        place = np.arange(len(mass))
        block = place * max(round(len(mass) / _NEIGHBOURS), 1) // len(mass) if rough else place * 0

        def in_block(each: Array) -> Array:
            return np.bincount(block, each)[block]

        inverse, of_block = (
            np.divide(1, each, out=np.zeros(len(mass)), where=each > 0) for each in (mass, in_block(mass))
        )
        means, leverage = sums * inverse - in_block(sums) * of_block, inverse - of_block
        if rough:
            along = place - in_block(mass * place) * of_block
            squares = np.maximum(in_block(mass * along**2), 1e-300)
            means, leverage = means - along * in_block(sums * along) / squares, leverage - along**2 / squares
        own = self.weight / self.estimate.design.count[self.rows]
        return means[group] - leverage[group] * own * values


class Checks:
    """A run's estimates share their rows, so each column is put into groups once."""

    def __init__(self, estimates: int) -> None:
        self._estimates = estimates
        self._groups: dict[tuple[int, str], tuple[Array, Array]] = {}

    def codes(self, estimate: Estimate) -> Iterator[tuple[str, RunWarning]]:
        """Numbers whose very values confound. The evaluation sample has the most rows to a value."""
        for errors in self._errors(estimate, estimate.std_error):
            for name in estimate.fit.encoder.fills:
                value = self._grouped(errors, name)[0]
                if 2 <= value.max() < 0.9 * len(value):
                    rough = errors.confounding(value, rough=True)
                    if rough and abs(rough) >= _LEAST_ROUGH * abs(errors.confounding(value)):
                        yield name, NUMBER_IS_CODE(name=name, values=value.max() + 1)

    def unbalanced(self, estimate: Estimate, excused: set[str]) -> list[RunWarning]:
        """Judged on rows that the models learnt from. On more, even a sound model's errors would show."""
        found: dict[str, float] = {}
        judged = estimate if rests_on_network(estimate.fit.main.models) else estimate.of_sample
        for errors in self._errors(judged, estimate.std_error):
            for name in errors.estimate.fit.main.problem.x.informative:
                band = self._grouped(errors, name)[1]
                if name not in excused and ((size := errors.imbalance(band)) or errors.confounding(band)):
                    found[name] = max(size, found.get(name, 0.0))
        if not found:
            return []
        names, most = sorted(found, key=lambda name: -found[name]), max(found.values())
        how = (
            f"by a standardised difference of up to {most:.2f} in some part"
            if most
            else "in a way that the outcome's model misses too"
        )
        return [UNBALANCED(names=listing(names, 4), exposure=estimate.fit.exposure.name, how=how)]

    def _grouped(self, errors: _Errors, name: str) -> tuple[Array, Array]:
        """Each row's value and its band, as indices. With few values, or categories, they are the same."""
        x, key = errors.estimate.fit.main.problem.x, (id(errors.estimate.fit.sample), name)
        if key not in self._groups:
            _, value, counts = np.unique(
                x.columns[name][errors.rows], return_inverse=True, return_counts=True
            )
            band = ((counts.cumsum() - counts / 2) * _BANDS / len(value)).astype(np.int8)[value]
            value = value.astype(np.int32)
            self._groups[key] = value, value if name in x.levels or len(counts) <= _MOST_UNBANDED else band
        return self._groups[key]

    def _errors(self, estimate: Estimate, std_error: float) -> Iterator[_Errors]:
        """The errors for a contrast of two arms, and for a contrast along a numeric exposure."""
        fit = estimate.fit
        at = np.sort(some_of(estimate.subgroup.rows, _MOST_ROWS))
        rows, tests = fit.rows, self._estimates * max(len(fit.main.problem.x.informative), 1)
        weight, kind, tilt = rows.weight[at], fit.exposure.kind, np.ones(len(at))
        residual = rows.observed[at] * (rows.outcome[at] - rows.own_q()[at])
        if kind == "dosed":  # the response to a dose may not have been modelled at all
            residual *= rows.arms[0].has[at] / rows.arms[0].g[at]
        if kind in ("dosed", "continuous"):
            surprise = rows.exposure[at] - rows.more["mu"][at]
            # On the scale of two arms of equal size.
            contrast = 2 * surprise / max(np.sqrt(mean(surprise**2, weight)), 1e-300)
            yield _Errors(estimate, at, contrast, residual, tilt, std_error, tests)
        if kind != "continuous":
            inverse = [rows.arms[arm].has[at] / rows.arms[arm].g[at] for arm in compared_arms(estimate)]
            tilt = tilt_of(estimate, at)
            tilt = tilt / mean(tilt, weight)
            contrast = tilt * (inverse[0] - (inverse[1] if len(inverse) > 1 else 1))
            yield _Errors(estimate, at, contrast, residual, tilt, std_error, tests)
