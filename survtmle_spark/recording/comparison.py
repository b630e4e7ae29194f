"""An estimate beside its baseline, its lift and the unadjusted contrast, for `details`."""

from dataclasses import replace

import numpy as np

from survtmle_spark.results.details import ComparisonDetails, LiftDetails
from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.inference import CLEARLY_NOT_ZERO
from survtmle_spark.tmle.terms import Combine, TermMeans, untargeted


def comparison_of(estimate: Estimate) -> ComparisonDetails | None:
    """None unless the estimate compares two arms."""
    if estimate.unadjusted is None or estimate.spec.scale == "mean" or "instrument" in estimate.spec.roles:
        return None
    (crude, crude_error), sides = estimate.unadjusted, estimate.parameter.sides
    found: ComparisonDetails = {
        "control": None,
        "treatment": None,
        "unadjusted": float(np.exp(crude)) if estimate.spec.scale == "ratio" else crude,
        "lift": None,
        "variance_removed": None,
    }
    # A quantile's variance rests on an estimate of a density, whose noise would pass for a gain or a loss.
    if crude_error > 0 and "quantile" not in estimate.parameter.parts:
        found["variance_removed"] = 1 - (estimate.interval.std_error / crude_error) ** 2
    if sides is None:
        found["control"] = control = _baseline(estimate)
        found["treatment"] = control + estimate.targeted.estimate
        return found
    (treatment, _), (control, control_error) = map(estimate.joint.of, sides)
    found["control"], found["treatment"] = control, treatment
    if control > CLEARLY_NOT_ZERO * control_error:
        found["lift"] = _lift(estimate, sides, control)
    return found


def _lift(estimate: Estimate, sides: tuple[Combine, Combine], control: float) -> LiftDetails:
    def ratio(*means: float) -> list[float]:
        (top, *of_top), (bottom, *of_bottom) = (side(*means) for side in sides)
        return [top / bottom, *(np.array(of_top) - top / bottom * np.array(of_bottom)) / bottom]

    value, error = estimate.joint.of(ratio)
    # The lift's interval is widened as the estimate's is, for the bias margin or by inverting a test.
    plain, interval, own = estimate.variance.std_error, estimate.interval, estimate.targeted.estimate
    down, up = (
        (end - own) * (error / plain if plain > 0 else 1 / control)
        for end in (interval.lower, interval.upper)
    )
    return {"estimate": value - 1, "ci_lower": value - 1 + down, "ci_upper": value - 1 + up}


def _baseline(estimate: Estimate) -> float:
    """The mean under the reference, among the rows that the estimand is about, such as the exposed.

    It is the effect, with its sign turned, that the exposure would have if it brought every outcome to 0.
    """
    assert estimate.spec.family is not None
    rows = estimate.fit.rows.take(estimate.subgroup.rows)
    unexposed, exposed = rows.arms
    zeroed = replace(
        rows.with_q([unexposed.q, 0 * exposed.q]), outcome=np.where(exposed.has, 0.0, rows.outcome)
    )
    terms = TermMeans(replace(estimate.spec.family, target=untargeted), lambda _: zeroed)
    return -estimate.parameter.at(terms.means(estimate.parameter))[0]
