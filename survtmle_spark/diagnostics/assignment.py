"""Whether the exposure was assigned as a known `propensity` says: in the arms' sizes, and row by row."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np
from scipy.special import chdtrc

from survtmle_spark.diagnostics.significance import FALSE_ALARMS, margin
from survtmle_spark.nuisance.exposures.levels import arm_name
from survtmle_spark.nuisance.fitting import NuisanceFit
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.results.details import ArmDetails, SplitDetails
from survtmle_spark.sampling.covariance import Influence
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.inference import p_value
from survtmle_spark.tmle.run import Run
from survtmle_spark.warning import RunWarning, WarningKind

SAMPLE_RATIO_MISMATCH = WarningKind(
    "sample_ratio_mismatch",
    "With a known `propensity`, the arms' sizes differ from the plan with p < 0.001.",
    "The split is broken (a sample ratio mismatch, p = {p:.1g}): {when}{sizes}. So {cause}. The arms may "
    "not be alike, and no estimate here can be trusted.",
    "Find out why before reading the result. Check that `where` uses nothing that the exposure can "
    "change, that `propensity` is exact (1/3 and not 0.33), and that `cluster` names the assigned unit.",
)
_LEAST_MISFIT = 0.05  # of the score or its complement, so that 0.33 will do for a third
_BANDS = 4

PROPENSITY_MISFIT = WarningKind(
    "propensity_misfit",
    "An arm's share is clearly more than a twentieth off the chance that `propensity` gives it.",
    "The given `propensity`{given} does not fit {name!r}: where it gives a chance of {chance:.1%}, "
    "{share:.1%} of the rows are {arm}.",
    "Check that it is the chance of being exposed, among the rows that `where` keeps. If the exposure "
    "was not assigned at random, leave it out, to have it fitted.",
)


@dataclass(frozen=True)
class Split:
    details: SplitDetails
    warnings: tuple[RunWarning, ...]


def split_of(run: Run) -> Split | None:
    """None unless the propensity score is known."""
    if run.options.fit.propensity is None:
        return None
    fit, sizes = run.estimates[0].fit, run.table.arm_sizes if run.table else None
    if sizes is None or isinstance(run.options.fit.propensity, str):
        units, tests = cast(Literal["rows", "clusters"], "rows"), [_on_sample(fit)]
    else:
        shares = np.array([arm.unbounded_g[0] for arm in fit.rows.arms])
        units, tests = sizes.units, [_exact(each, shares) for each in (sizes.before, sizes.after)]
    # The earlier failure is nearer to the cause.
    stage = next((at for at, each in enumerate(tests) if each[2] < FALSE_ALARMS), len(tests) - 1)
    (found, expected, p), labels = tests[stage], fit.exposure.labels
    arms: list[ArmDetails] = [
        {"label": label, "rows": round(rows), "expected": float(planned)}
        for label, rows, planned in zip(labels, found, expected, strict=True)
    ]
    details: SplitDetails = {"arms": arms, "units": units, "p_value": p}
    if not p < FALSE_ALARMS:
        return Split(details, ())
    listed = (
        f"{each['rows']:,} {units} at {each['label']} for {each['expected']:,.0f} planned" for each in arms
    )
    cause = "values are missing more in one arm" if stage else "the assignment or its logging is at fault"
    if len(arms) == 2 and _exact(found, expected[::-1] / expected.sum())[2] > FALSE_ALARMS:
        cause = f"either `propensity` is the chance of {labels[0]}, and not of {labels[1]}, or {cause}"
    if fit.exposure.kind == "dosed":
        cause = f"either its values are arms, each of which needs its share in `propensity`, or {cause}"
    warning = SAMPLE_RATIO_MISMATCH(
        p=max(p, 1e-300),
        when="once rows with missing values are dropped, " * stage,
        sizes=f"{fit.exposure.name!r} has {', and '.join(listed)}",
        cause=cause,
    )
    return Split(details, (warning,))


def _exact(found: Array, shares: Array) -> tuple[Array, Array, float]:
    """Pearson's χ² test."""
    expected = found.sum() * shares
    return found, expected, float(chdtrc(len(found) - 1, np.sum((found - expected) ** 2 / expected)))


def _on_sample(fit: NuisanceFit) -> tuple[Array, Array, float]:
    """Each arm against its rows' own propensity scores, with Bonferroni's correction."""
    design, arms = fit.sample.design, fit.rows.arms
    rows, everyone = design.draw_weight * design.count, np.arange(len(design.weight))
    gaps = [arm.has - arm.unbounded_g for arm in arms[len(arms) == 2 :]]
    covariance = design.covariance([Influence(everyone, each) for each in gaps])
    errors = np.sqrt(np.maximum(np.diag(covariance.total), 0))
    p = min(map(p_value, (mean(each, design.weight) for each in gaps), errors, covariance.freedom))
    found, expected = np.array([[rows @ arm.has, rows @ arm.unbounded_g] for arm in arms]).T
    return found, expected, min(p * len(gaps), 1.0)


def misfit(given: object, estimate: Estimate) -> Iterator[RunWarning]:
    """Each arm's share is compared with its propensity score: over all rows, then in bands of that score."""
    if given is None:
        return
    fit = estimate.of_sample.fit
    design, arms = fit.sample.design, fit.rows.arms
    for index in range(len(arms) == 2, len(arms)):
        has, g = arms[index].has, arms[index].unbounded_g
        band = np.searchsorted(np.quantile(g, np.arange(1, _BANDS) / _BANDS), g)
        for rows in (np.arange(len(g)), *(np.flatnonzero(band == each) for each in np.unique(band))):
            weight, surprise = design.weight[rows], has[rows] - g[rows]
            chance, gap = mean(g[rows], weight), mean(surprise, weight)
            if abs(gap) <= _LEAST_MISFIT * min(chance, 1 - chance):
                continue
            # Rows that all fell one way show too little spread, so it is at least what the chances imply.
            spread = np.sqrt(max(mean(g[rows] * (1 - g[rows]), weight) / mean(surprise**2, weight), 1))
            if abs(gap) > margin(design, rows, spread * surprise, (_BANDS + 1) * len(arms)):
                yield PROPENSITY_MISFIT(
                    given=f" (column {given!r})" * isinstance(given, str),
                    name=fit.exposure.name,
                    chance=chance,
                    share=chance + gap,
                    arm=arm_name(fit.exposure.labels, index),
                )
                return
