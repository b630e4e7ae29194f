"""What is known of h before any pilot, and so how many rows the first draw must bring.

It is known if it is uniform, given by the user, or reused from an earlier run.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, listing
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.allocation import inclusion_probabilities, safe_h, scaled
from survtmle_spark.sampling.design import Budget, CountedTable, Design, DrawOptions
from survtmle_spark.sampling.pilot import PILOT_N, pilot_sizes
from survtmle_spark.sampling.reservoir import cutoffs_for
from survtmle_spark.sampling.strata import POOLED_LABEL, Cuts, Strata

# A design is reused only from a run that agrees with this one in these settings.
_SAME = (
    "exposure",
    "outcome",
    "estimand",
    "reference",
    "by",
    "strata",
    "method",
    "frequency",
    "survey_weight",
)
_GENEROSITY = 3.0  # the largest h that the first draw provides for
_ROOM_FOR_MISSING = 1.25
_MOST_SPARE_VALUES = 25_000_000  # rows × columns; beyond this a second draw is cheaper than a generous one


@dataclass(frozen=True)
class Earlier:
    run_id: str
    h: Mapping[str, float]  # by stratum's label
    cuts: Cuts


def earlier_design(results: pd.DataFrame, record: Mapping[str, Any], run_id: str | None) -> Earlier | None:
    """The design of the last run whose stored settings ask the same question as `record`."""
    # A rerun ignores its own first try, which it is about to replace.
    others = results[results["subgroup"].isna() & (results["run_id"] != run_id)]
    for row in others.sort_values("created_at", ascending=False).drop_duplicates("run_id").itertuples():
        details = json.loads(row.details)
        design = details.get("design", {})
        if design.get("kind") in ("optimal", "reuse") and all(
            details["settings"].get(key) == record[key] for key in _SAME
        ):
            return Earlier(
                row.run_id, {each["label"]: each["h"] for each in design["strata"]}, design["cuts"]
            )
    return None


def known_h(options: DrawOptions, strata: Strata, earlier: Earlier | None) -> Array | None:
    """Each stratum's relative chance of being drawn, or None if a pilot must find it."""
    if options.design == "uniform":
        return np.ones(len(strata.rows))
    if isinstance(options.design, Mapping):
        return scaled(_given(options.design, strata), strata.rows)
    if earlier is None:
        return None
    h = np.array([earlier.h.get(label, np.nan) for label in strata.labels()])
    if strata.rows @ np.isnan(h) > strata.rows.sum() / 2:
        return None  # mostly new strata: the earlier design says little about this table
    return scaled(np.nan_to_num(h, nan=1.0), strata.rows)


def evaluation_h(options: DrawOptions, strata: Strata) -> Array:
    """The evaluation sample is drawn before the pilot is fitted, so only the user's own h can shape it."""
    given = known_h(options, strata, None)
    return safe_h(strata.rows, strata.mass) if given is None else given


def _given(design: Mapping[str, float], strata: Strata) -> Array:
    names = list(zip(strata.labels(), strata.labels(bare=True), strict=True))
    h = [design.get(full, design.get(bare, 1.0 if POOLED_LABEL in bare else None)) for full, bare in names]
    if lacking := [bare for (_, bare), value in zip(names, h, strict=True) if value is None]:
        raise DataError(
            f"`design` gives no h for the strata {listing(lacking)} of {listing(strata.variables)}. "
            "Give a positive h for each of them."
        )
    return np.array(h, dtype=float)


def design_without_pilot(options: DrawOptions, table: CountedTable, earlier: Earlier | None) -> Design:
    """Its kind is `optimal` if a pilot has still to find h."""
    ones, none = np.ones(len(table.strata.rows)), np.zeros_like(table.strata.rows)
    if table.rows <= (PILOT_N if options.half_width else options.n):
        return Design("all", ones, ones, table.rows, none)
    design = Design("optimal", ones, ones, options.n, none, scored_h=evaluation_h(options, table.strata))
    if (h := known_h(options, table.strata, earlier)) is None:
        note = "No earlier run had a design for these strata, so a pilot was drawn."
        return replace(design, notes=(note,) if options.design == "reuse" else ())
    kind = options.design if isinstance(options.design, str) else "given"
    return replace(design, kind=kind, h=h, reused_from=earlier.run_id if earlier else None)


def first_cutoffs(options: DrawOptions, strata: Strata, earlier: Earlier | None, budget: Budget) -> Array:
    """Bounds on U that let through the pilot and both samples, whatever h the pilot is likely to find."""
    n, scored = options.n, budget.scored_rows(options.n)
    rows, h = strata.rows, known_h(options, strata, earlier)
    if h is not None and not options.half_width:
        wanted = _ROOM_FOR_MISSING * rows * inclusion_probabilities(h, rows, n)
    else:
        # A small stratum may get a large share of the sample, so each is also given an equal part.
        share = np.maximum(strata.mass / strata.mass.sum(), 1 / len(rows))
        wanted = 1.05 * n * np.minimum(1, _GENEROSITY * share)
        values = np.minimum(wanted, rows).sum() * budget.width
        if values > min(_MOST_SPARE_VALUES, options.max_cells) and n < rows.sum():
            wanted = np.zeros(len(rows))
        wanted = wanted + _ROOM_FOR_MISSING * pilot_sizes(rows, options.pilot_n, top_up=True)
    if scored:
        wanted = np.maximum(
            wanted, rows * inclusion_probabilities(evaluation_h(options, strata), rows, scored)
        )
    return cutoffs_for(wanted, rows)
