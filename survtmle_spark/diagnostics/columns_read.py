"""How the run read each column, for its details. Aggregates only, never rows."""

from typing import Any, cast

import numpy as np
import pandas as pd

from survtmle_spark.diagnostics.summaries import LEAST_NAMED_ROWS
from survtmle_spark.results.details import ColumnDetails
from survtmle_spark.sampling.drawing import Sample
from survtmle_spark.table.coding import Coding
from survtmle_spark.tmle.run import Run

_MOST_NAMED = 6
_PER_DAY = {"date": 1, "timestamp": 86_400}


def columns_read(run: Run) -> list[ColumnDetails]:
    """Exposures and outcomes as the table has them, and the other columns as the evaluation sample does."""
    plan, first = run.plan, run.estimates[0]
    sample, codings = first.fit.sample, run.codings
    roles = {each.name: each.setting or each.role for each in plan.measures}
    if plan.panel:  # Its outcomes have a column for each period, which the user never named.
        roles = {name: role for name, role in roles.items() if role != "auxiliary"}
    roles |= dict.fromkeys(run.plan.covariates, "covariate")
    for role, name in (("by", run.plan.by), ("propensity", plan.propensity)):
        if name:
            roles.setdefault(name, role)
    found = []
    for name, role in roles.items():
        if name in codings:
            read = _measure(codings[name], plan.kinds[name])
        elif name in plan.labels:
            read = _category(sample.frame[name].iloc[sample.design.drawn])
        else:
            read = _number(sample.frame[name].min(), sample.frame[name].max(), plan.kinds[name])
        gaps = {
            "missing": run.dropped.missing.get(name, 0) / (run.eligible(first) + run.dropped.rows),
            "kept_missing": kept_missing(sample, name) if run.dropped.missing.get(name) else 0.0,
        }
        found.append(cast(ColumnDetails, {"name": name, "role": role, **read, **gaps}))
    return found


def kept_missing(sample: Sample, name: str) -> float:
    """The share of the eligible rows that lack this column, as `missing: model` lets them."""
    weight = sample.design.weight
    return float(weight @ sample.frame[name].isna().to_numpy() / weight.sum())


def as_shown(value: float, kind: str) -> float | str:
    """A time as its day, and a number to six digits."""
    if kind in _PER_DAY:
        return str(np.datetime64(int(value // _PER_DAY[kind]), "D"))
    return value if value == round(value) else float(f"{value:.6g}")


def _measure(coding: Coding, kind: str) -> dict[str, Any]:
    if coding.levels or coding.binary:
        labels = list(map(coding.spelt, coding.levels)) or [coding.reference_label, coding.other_label or "1"]
        return {"read_as": "category", "levels": len(labels), "names": labels[:_MOST_NAMED]}
    low, high = (end + coding.measure.reference for end in coding.whole_range)
    return _number(low, high, kind)


def _number(low: float, high: float, kind: str) -> dict[str, Any]:
    ends = None if np.isnan(low) else [as_shown(float(each), kind) for each in (low, high)]
    return {"read_as": "number", "range": ends}


def _category(labels: pd.Series) -> dict[str, Any]:
    counts = labels.value_counts()
    named = sorted((-count, str(label)) for label, count in counts[counts >= LEAST_NAMED_ROWS].items())
    return {
        "read_as": "category",
        "levels": int((counts > 0).sum()),
        "names": [label for _, label in named[:_MOST_NAMED]],
    }
