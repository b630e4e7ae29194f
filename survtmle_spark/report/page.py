"""The HTML report."""

from __future__ import annotations

import html
from pathlib import Path

import pandas as pd

from survtmle_spark.report.summary import summary


def check_report(path: str) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)


def render_page(results: pd.DataFrame, run_id: str | None = None) -> str:
    return f"<pre>{html.escape(summary(results))}</pre>"


def render_for_notebook(rows: pd.DataFrame) -> str | None:
    return render_page(rows)


def write_report(results: pd.DataFrame, path: str, run_id: str | None = None) -> None:
    Path(path).write_text(render_page(results, run_id), encoding="utf-8")
