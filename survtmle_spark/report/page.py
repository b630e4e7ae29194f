"""The HTML report. Its libraries are an extra, and are imported only when a page is rendered."""

import os
from importlib.util import find_spec

import pandas as pd

from survtmle_spark.errors import SurvtmleError
from survtmle_spark.report.destination import checked_path, replace_text

_LIBRARIES = ("matplotlib", "jinja2")


def check_report(path: str | os.PathLike[str]) -> None:
    """Refuse, before the work starts, a report that could not be written at its end."""
    _require_extra()
    checked_path(path)


def render_page(results: pd.DataFrame, run_id: str | None = None) -> str:
    """One self-contained page for the named run of a results table, or for its latest."""
    _require_extra()
    return _render("page.html", results, run_id)


def render_for_notebook(rows: pd.DataFrame) -> str | None:
    """The report as a fragment of a page. None without the extra, so that a notebook shows the summary."""
    return None if _missing() else _render("notebook.html", rows, None)


def write_report(results: pd.DataFrame, path: str | os.PathLike[str], run_id: str | None = None) -> None:
    replace_text(checked_path(path), render_page(results, run_id))


def _render(template: str, results: pd.DataFrame, run_id: str | None) -> str:
    from survtmle_spark.report.rendering import render

    return render(template, results, run_id)


def _missing() -> list[str]:
    return [name for name in _LIBRARIES if find_spec(name) is None]


def _require_extra() -> None:
    if missing := _missing():
        raise SurvtmleError(
            f"The report needs {' and '.join(missing)}: pip install 'survtmle-spark[report]'."
        )
