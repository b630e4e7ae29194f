"""What `details` keep of a panel, on each row of an overall effect."""

from typing import cast

from survtmle_spark.diagnostics.panel import events_of, trend_test
from survtmle_spark.results.details import PanelDetails
from survtmle_spark.table.panel import Pattern
from survtmle_spark.tmle.estimates import Estimate, covariance_of
from survtmle_spark.tmle.inference import critical_value, joint_level
from survtmle_spark.tmle.run import Run


def panel_of(run: Run, overall: Estimate) -> PanelDetails | None:
    if not (panel := run.plan.panel) or not run.table or "since" in overall.parameter.parts:
        return None
    coding, events = overall.fit.coding, events_of(run, overall)
    level = joint_level(covariance_of(events), run.level, run.plan.seed) if len(events) > 1 else run.level
    found = {
        "periods": panel.periods,
        "periods_used": len(overall.fit.rows.more["cohorts"].periods),
        "evenly_spaced": panel.evenly_spaced,
        "units": {label: round(share * run.table.rows) for label, share in coding.levels.items()},
        **{each.name.lower(): panel.units.get(each, 0) for each in list(Pattern)[1:-1]},
        "trend_test": trend_test(run, overall),
        "band": critical_value(level, min(each.variance.freedom for each in [overall, *events])),
    }
    return cast(PanelDetails, found)
