"""Advice that suits only some runs. A warning keeps those of these sentences that its run can follow."""

import numpy as np

from survtmle_spark.tmle.estimates import Estimate
from survtmle_spark.tmle.run import Run
from survtmle_spark.warning import RunWarning

FIT_MORE = "Raise `n`, to fit the models on more rows."
DRAW_MORE = "Raise `n` if the table has more such rows."
SUM_ALL = "If they are real, set `whole_table`."
USE_AUTO = "Use `learner: auto`, with no formula."
MODEL_GAPS = "`missing: model` keeps rows that lack an outcome or a covariate."
ASK_ATO = "`estimand: ato` gives the effect where the arms overlap."
ASK_SLOPE = "For an amount that is seldom at its reference, ask for `estimand: slope`."
ASK_DIFFERENCE = "A difference, such as `ate`, needs no baseline above 0."
EARLIER = "Earlier `horizons` have more rows that are still followed."
MERGE_GROUPS = "Merging subgroups with `derive` gives each more rows."


def suited(run: Run, estimate: Estimate, warnings: list[RunWarning]) -> list[RunWarning]:
    """The warnings without the advice that this run has already taken, or cannot take."""
    if not warnings:
        return warnings
    choice, kind, draw = run.options.fit.choice, estimate.fit.exposure.kind, run.options.draw
    can_raise_n = run.table is not None and run.sample.size < run.table.rows and not draw.half_width
    undrawn = estimate.design.draw_weight[estimate.subgroup.rows] > 1
    # A run that has every row of its smallest arm gains none of them from a larger draw.
    smallest = min((arm.has[estimate.subgroup.rows] for arm in estimate.fit.rows.arms), key=np.count_nonzero)
    no_baseline = bool(estimate.why_not_estimable) and estimate.spec.scale == "percentage"
    applies = {
        FIT_MORE: can_raise_n,
        DRAW_MORE: can_raise_n and not no_baseline and undrawn[smallest if smallest.any() else ...].any(),
        SUM_ALL: run.table is not None and not estimate.summed and "whole_table" in estimate.spec.supports,
        USE_AUTO: not choice.outcome == choice.exposure == choice.dose == "auto",
        MODEL_GAPS: run.plan.required == run.plan.tallied and "missing: model" in estimate.spec.supports,
        ASK_ATO: kind == "two" and not draw.paper,
        ASK_SLOPE: kind == "dosed" and not draw.paper,
        ASK_DIFFERENCE: estimate.spec.scale in ("ratio", "percentage"),
        EARLIER: "horizon" in estimate.parameter.parts,
        MERGE_GROUPS: estimate.subgroup.name is not None,
    }
    return [
        each._replace(cures=tuple(one for one in each.cures if applies.get(one, True))) for each in warnings
    ]
