"""The HTML report. Its libraries are an extra, and are imported only when a page is rendered."""

import os
import re
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING

import pandas as pd

from survtmle_spark.errors import SurvtmleError
from survtmle_spark.report.answer import answer, assumptions, qualifications, tiles, title
from survtmle_spark.report.canvas import house_style
from survtmle_spark.report.run import read_run
from survtmle_spark.report.text import moment
from survtmle_spark.report.topics import EVIDENCE, FINDINGS
from survtmle_spark.report.warning_groups import warning_groups
from survtmle_spark.results.storage.single_files import SingleFile

if TYPE_CHECKING:
    import jinja2

_SETTING = re.compile(r"`([a-z_]+(?:: [a-z]+)?)`")
_LIBRARIES = ("matplotlib", "jinja2")
REPORT = SingleFile(
    "report", "report", content="HTML", start=rb"(?i)<(!doctype )?html", example="report.html"
)


def check_report(path: str | None) -> None:
    """Refuse, before the work starts, a report that could not be written at its end."""
    if path:
        _require_extra()
        REPORT.checked_path(path)


def render_page(results: pd.DataFrame, run_id: str | None = None) -> str:
    """One self-contained page for the named run of a results table, or for its latest."""
    _require_extra()
    return _render("page.html", results, run_id)


def render_for_notebook(rows: pd.DataFrame) -> str | None:
    """The report as a fragment of a page. None without the extra, so that a notebook shows the summary."""
    return None if _missing() else _render("notebook.html", rows, None)


def write_report(results: pd.DataFrame, path: str | os.PathLike[str], run_id: str | None = None) -> None:
    REPORT.write(path, render_page(results, run_id))


def _render(template: str, results: pd.DataFrame, run_id: str | None) -> str:
    run = read_run(results, run_id)
    alarms, warnings = warning_groups(run.rows, most_names=20)
    with house_style():
        parts = {
            "title": title(run),
            "lead": run.lead,
            "answer": answer(run.lead),
            "remarks": list(qualifications(run)),
            "tiles": list(tiles(run)),
            "assumptions": list(assumptions(run)),
            "alarms": alarms,
            "warnings": warnings,
            "findings": [section for topic in FINDINGS for section in topic.sections(run)],
            "evidence": [section for topic in EVIDENCE for section in topic.sections(run)],
        }
    return _templates().get_template(template).render(parts)


@cache
def _templates() -> "jinja2.Environment":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("survtmle_spark.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"around_settings": _SETTING.split, "moment": moment}
    return environment


def _missing() -> list[str]:
    return [name for name in _LIBRARIES if find_spec(name) is None]


def _require_extra() -> None:
    if missing := _missing():
        raise SurvtmleError(
            f"The report needs {' and '.join(missing)}: pip install 'survtmle-spark[report]'."
        )
