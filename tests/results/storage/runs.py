"""Rows of results for the tests of every way to store them."""

from datetime import datetime, timezone

import pyarrow as pa

from survtmle_spark.results.storage.results import SCHEMA

ODD_RUN_IDS = ["007", "7", "../x", "it's", "a''b", "x' OR '1'='1", "back\\", "É${x}"]
ODD_RUN_IDS += ["scheduled__2026-01-01T00:00:00+00:00"]


def run(run_id, estimate=1.5, **changes):
    """Two rows: one for everyone and one for a subgroup."""
    row = {
        "run_id": run_id,
        "estimand": "ate",
        "exposure": "a",
        "outcome": "y",
        "subgroup": None,
        "created_at": datetime(2026, 1, 2, 3, 4, 5, 678901, tzinfo=timezone.utc),
        "estimate": estimate,
        "std_error": 0.25,
        "ci_lower": 1.0,
        "ci_upper": float("inf"),
        "level": 0.95,
        "p_value": None,
        "n_rows": 10**10,
        "n_excluded": 3,
        "n_sampled": 200,
        "seed": 2**62 + 1,
        "converged": True,
        "warnings": [],
        "details": '{"n": 200}',
        "format_version": 1,
    } | changes
    return pa.Table.from_pylist([row, row | {"subgroup": "=1+1", "warnings": ["<script>", "é"]}], SCHEMA)


def estimates(frame):
    """Each run's estimates, to compare with {run_id: [value, value]}."""
    return {run_id: list(rows["estimate"]) for run_id, rows in frame.groupby("run_id")}
