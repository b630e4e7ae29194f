"""The test for a sample ratio mismatch: whether an experiment's arms have the sizes that were planned."""

from dataclasses import dataclass
from typing import Literal, cast

import numpy as np
from scipy.special import chdtrc

from survtmle_spark.diagnostics.significance import FALSE_ALARMS
from survtmle_spark.nuisance.fitting import NuisanceFit
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.results.details import ArmDetails, SplitDetails
from survtmle_spark.sampling.covariance import Influence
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


@dataclass(frozen=True)
class Split:
    details: SplitDetails
    warnings: tuple[RunWarning, ...]


def split_of(run: Run) -> Split | None:
    """None unless the propensity score is known."""
    if run.fit_options.propensity is None:
        return None
    fit, sizes = run.estimates[0].fit, run.arm_sizes
    if sizes is None or isinstance(run.fit_options.propensity, str):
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
