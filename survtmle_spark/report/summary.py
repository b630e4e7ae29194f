"""One run in plain words, laid out for a terminal."""

import textwrap
from collections.abc import Iterator

import pandas as pd

from survtmle_spark.report.answer import answer, qualifications
from survtmle_spark.report.blocks import Fact, ShownColumn
from survtmle_spark.report.rows import Row
from survtmle_spark.report.run import StoredRun, read_run
from survtmle_spark.report.tables import EstimateTable, estimate_tables
from survtmle_spark.report.text import clipped, counted, display_width, sentences
from survtmle_spark.report.topics import EVIDENCE, FINDINGS
from survtmle_spark.report.warning_groups import warning_groups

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
    blocks = [
        [*_wrapped(answer(run.lead)), *_wrapped(sentences(*qualifications(run)))],
        *(_tables(estimate_tables(run.rows)) if len(run.rows) > 1 else []),
        [
            line
            for label, each in _facts(run)
            for line in _wrapped(sentences(*each), label.ljust(_LABEL_WIDTH))
        ],
        list(_warnings(run.rows)),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _facts(run: StoredRun) -> Iterator[Fact]:
    lead, of = run.lead, " of the logarithm" * run.lead.log_scale
    error = f"Standard error{of}: {lead.spread(lead.std_error)}." if lead.found else ""
    yield "Estimand", [f"{lead.spec.title}.", error]
    for topic in (*EVIDENCE, *FINDINGS):
        yield from topic.facts(run)
    yield "Run", [lead.run_id]


def _tables(tables: list[EstimateTable]) -> Iterator[list[str]]:
    for table in tables[:_MOST_TABLES]:
        lines, left = _grid(table.columns), len(table.rows) - _MOST_ROWS
        more = [f"  and {counted(left, 'more row')}, {_ELSEWHERE}"] if left > 0 else []
        yield [*_wrapped(table.title), *lines[: _MOST_ROWS + 1], *more, *_wrapped(table.note)]
    if len(tables) > _MOST_TABLES:
        yield [f"And {counted(len(tables) - _MOST_TABLES, 'more table')}, {_ELSEWHERE}."]


def _grid(columns: list[ShownColumn]) -> list[str]:
    """The table as lines of text. Names are clipped to the width that the numbers leave."""
    taken = sum(2 + max(map(len, [each.name, *each.cells])) for each in columns if each.numeric)
    room = max(_WIDTH - taken - 2, _LEAST_NAME_WIDTH)
    padded = []
    for column in columns:
        texts = [each if column.numeric else clipped(each, room) for each in (column.name, *column.cells)]
        width = max(map(display_width, texts))
        padded.append(
            [
                each.rjust(width) if column.numeric else each + " " * (width - display_width(each))
                for each in texts
            ]
        )
    return ["  " + "  ".join(line) for line in zip(*padded, strict=True)]


def _warnings(rows: list[Row]) -> Iterator[str]:
    found = warning_groups(rows, most_names=4)
    if found:
        yield "Warnings"
    for group in found[:_MOST_WARNINGS]:
        alike = f" ({len(group.alike):,} more like this, {_ELSEWHERE}.)" if group.alike else ""
        yield from _wrapped(group.text + alike, "  - ")
    if len(found) > _MOST_WARNINGS:
        yield f"  and {len(found) - _MOST_WARNINGS:,} more, {_ELSEWHERE}"


def _wrapped(text: str, first: str = "") -> list[str]:
    """A name or a number is never split, so that it can be searched for and copied."""
    return textwrap.wrap(
        text,
        _WIDTH,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=False,
        break_on_hyphens=False,
    )
