"""Designs that need no pilot: uniform, given by the user, or reused from an earlier run."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, listing
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.allocation import safe_h, scaled
from survtmle_spark.sampling.strata import POOLED_LABEL, Cuts, Strata
from survtmle_spark.settings import Settings

# A run is "such a run" if it asked the same question with the same strata.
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


def earlier_design(results: pd.DataFrame, settings: Settings) -> Earlier | None:
    """The design of the last such run. A rerun ignores its own first try, which it is about to replace."""
    record = settings.record()
    others = results[results["subgroup"].isna() & (results["run_id"] != settings.run_id)]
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


def known_h(settings: Settings, strata: Strata, earlier: Earlier | None) -> Array | None:
    """None if a pilot must find it."""
    if settings.design == "uniform":
        return np.ones(len(strata.rows))
    if isinstance(settings.design, dict):
        return scaled(_given(settings.design, strata), strata.rows)
    if earlier is None:
        return None
    h = np.array([earlier.h.get(label, np.nan) for label in strata.labels()])
    if strata.rows @ np.isnan(h) > strata.rows.sum() / 2:
        return None  # mostly new strata: the earlier design says little about this table
    return scaled(np.nan_to_num(h, nan=1.0), strata.rows)


def evaluation_h(settings: Settings, strata: Strata) -> Array:
    """The scored rows are drawn before the pilot is fitted, so only the user's own h can shape them."""
    given = known_h(settings, strata, None)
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
