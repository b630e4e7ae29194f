"""One run in plain words, laid out for a terminal."""

import textwrap
from collections.abc import Iterator, Sequence
from itertools import pairwise, zip_longest

import pandas as pd

from survtmle_spark.report.answer import about_baseline, answer, estimators, other_estimands, qualifications
from survtmle_spark.report.blocks import Card, Fact, ShownColumn
from survtmle_spark.report.run import StoredRun, read_run
from survtmle_spark.report.text import counted, display_width, moment, sentences, wrapped
from survtmle_spark.report.topics import EVIDENCE, FINDINGS
from survtmle_spark.report.warning_groups import WarningGroup, warning_groups

_WIDTH = 100
_LABEL_WIDTH = 13
_LEAST_NAME_WIDTH = 16
_MOST_ROWS = 40
_MOST_TABLES = 8
_MOST_WARNINGS = 12
_ELSEWHERE = "in the results table and the report"


def summary(rows: pd.DataFrame) -> str:
    """The rows of one run, as text."""
    run = read_run(rows)
    alarms, warnings = warning_groups(run.rows, most_names=4)
    facts = (_paragraph(sentences(*each), label.ljust(_LABEL_WIDTH)) for label, each in _facts(run))
    blocks = [
        *(_paragraph(each.text, "WARNING: ") for each in alarms),
        [*_paragraph(answer(run.lead)), *_paragraph(sentences(*qualifications(run)))],
        *_tables([card for topic in FINDINGS for card in topic.tables(run)]),
        [line for lines in facts for line in lines],
        list(_warnings(warnings)),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _facts(run: StoredRun) -> Iterator[Fact]:
    lead, of = run.lead, " of the logarithm" * run.lead.log_scale
    error = f"Standard error{of}: {lead.spread(lead.std_error)}." if lead.found and not lead.unbounded else ""
    yield "Estimand", [f"{lead.spec.title}.", error, *other_estimands(run)]
    yield "Estimator", [estimators(run)]
    yield "Baseline", about_baseline(lead) if len(run.rows) == 1 and not lead.randomised else []
    for topic in (*EVIDENCE, *FINDINGS):
        yield from topic.facts(run)
    yield "Run", [lead.run_id, f"(as of {moment(lead.as_of)})" if lead.settings["as_of"] else ""]


def _tables(cards: list[Card]) -> Iterator[list[str]]:
    for card, after in pairwise([*cards[:_MOST_TABLES], Card("")]):
        caption = "" if card.caption == after.caption else card.caption
        left = len(card.table[0].cells) - _MOST_ROWS
        more = [f"  and {counted(left, 'more row')}, {_ELSEWHERE}"] if left > 0 else []
        above = [*_paragraph(card.title), *_paragraph(card.verdict)]
        yield [*above, *_grid(card.table), *more, *_paragraph(caption)]
    if len(cards) > _MOST_TABLES:
        yield [f"And {counted(len(cards) - _MOST_TABLES, 'more table')}, {_ELSEWHERE}."]


def _grid(columns: Sequence[ShownColumn]) -> Iterator[str]:
    """The table as lines of text. A name that does not fit beside the numbers goes on in the next line."""
    taken = sum(2 + max(map(display_width, [each.name, *each.cells])) for each in columns if each.numeric)
    room = max(_WIDTH - taken - 2, _LEAST_NAME_WIDTH)
    cells = [
        [[text] if each.numeric else wrapped(text, room) for text in (each.name, *each.cells[:_MOST_ROWS])]
        for each in columns
    ]
    widths = [max(display_width(line) for cell in column for line in cell) for column in cells]
    for row in zip(*cells, strict=True):
        for line in zip_longest(*row, fillvalue=""):
            yield "".join(map(_padded, line, widths, columns)).rstrip()


def _padded(text: str, width: int, column: ShownColumn) -> str:
    space = " " * (width - display_width(text))
    return f"  {space}{text}" if column.numeric else f"  {text}{space}"


def _warnings(found: list[WarningGroup]) -> Iterator[str]:
    if found:
        yield "Warnings"
    for group in found[:_MOST_WARNINGS]:
        alike = f" ({len(group.alike):,} more like this, {_ELSEWHERE}.)" if group.alike else ""
        yield from _paragraph(group.text + alike, "  - ")
    if len(found) > _MOST_WARNINGS:
        yield f"  and {len(found) - _MOST_WARNINGS:,} more, {_ELSEWHERE}"


def _paragraph(text: str, first: str = "") -> list[str]:
    """A name or a number is never split, so that it can be searched for and copied."""
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=False,
        break_on_hyphens=False,
    )
