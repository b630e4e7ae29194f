"""A run through the templates. Importing this imports Jinja2 and matplotlib."""

import re
from functools import cache

import jinja2
import pandas as pd

from survtmle_spark.report.answer import adjustment, answer, assumptions, qualifications, title
from survtmle_spark.report.plots.canvas import house_style
from survtmle_spark.report.rows import read_run
from survtmle_spark.report.sections.checks import models_section, overlap_section
from survtmle_spark.report.sections.columns import columns_section
from survtmle_spark.report.sections.design import design_section
from survtmle_spark.report.sections.doses import curves_section, support_section
from survtmle_spark.report.sections.estimates import estimates_section, history_section, tiles
from survtmle_spark.report.sections.follow_up import follow_up_sections
from survtmle_spark.report.sections.record import record_section
from survtmle_spark.report.tables import lead_row
from survtmle_spark.report.warning_groups import warning_groups

_SETTING = re.compile(r"`([a-z_]+(?:: [a-z]+)?)`")


def render(template: str, results: pd.DataFrame, run_id: str | None) -> str:
    rows = read_run(results, run_id)
    lead = lead_row(rows)
    with house_style():
        estimates = estimates_section(rows, lead)
        follow_ups = [each for each in [curves_section(rows)] if each.cards]
        follow_ups += follow_up_sections(rows, lead)
        design, models = design_section(rows, lead), models_section(rows, lead)
        overlap, history = overlap_section(rows), history_section(results, rows)
        support = support_section(rows)
    columns = [each for each in [columns_section(lead)] if each.cards]
    evidence = [
        *columns,
        design,
        *(each for each in (overlap, support, models, history) if each.cards),
        record_section(lead),
    ]
    return (
        _environment()
        .get_template(template)
        .render(
            title=title(rows),
            lead=lead,
            answer=answer(lead),
            remarks=[*qualifications(rows, lead), adjustment(lead)],
            tiles=list(tiles(rows, lead)),
            assumptions=list(assumptions(rows)),
            warning_groups=warning_groups(rows, most_names=20),
            estimates=estimates,
            follow_ups=follow_ups,
            evidence=evidence,
        )
    )


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("survtmle_spark.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["around_settings"] = _SETTING.split
    return environment
