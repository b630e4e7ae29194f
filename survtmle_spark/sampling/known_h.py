"""Designs that need no pilot: uniform, given by the user, or reused from an earlier run."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, listing
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.allocation import safe_h, scaled
from survtmle_spark.sampling.design import DrawOptions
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
