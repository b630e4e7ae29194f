"""One run of a results table, and the topics that the summary and the report tell of it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from survtmle_spark.errors import DataError, nearest
from survtmle_spark.report.blocks import Card, Fact, Section
from survtmle_spark.report.rows import Row, read_rows
from survtmle_spark.report.tables import overall_tables
from survtmle_spark.results.upgrade import as_of


@dataclass(frozen=True, eq=False)
class StoredRun:
    rows: list[Row]
    results: pd.DataFrame  # the whole results table, which may hold other runs

    @cached_property
    def overall(self) -> list[Row]:
        """The rows for everyone, as their tables list them, but with those that have no estimate last."""
        rows = [row for row in self.rows if row.subgroup is None] or self.rows  # the user may have filtered
        listed = [row for table in overall_tables(rows) for row in table.rows]
        return sorted(listed, key=lambda row: not row.found)

    @property
    def lead(self) -> Row:
        """The estimate to open with: the first that was asked for, or of several exposures the top one."""
        return self.overall[0]

    @cached_property
    def several_questions(self) -> bool:
        return len({row.question for row in self.rows}) > 1


@dataclass(frozen=True)
class Topic:
    """A subject of the report and the summary. It gives nothing for a run to which it does not apply."""

    sections: Callable[[StoredRun], Iterable[Section]]  # for the page
    facts: Callable[[StoredRun], Iterable[Fact]] = lambda run: ()  # for the summary
    tables: Callable[[StoredRun], Iterable[Card]] = lambda run: ()  # for the summary, if it is a finding


def read_run(results: pd.DataFrame, run_id: str | None = None) -> StoredRun:
    """The named run, or the one whose data are the latest."""
    if results.empty:
        raise DataError("The results table has no runs to report.")
    runs = results.sort_values("created_at", kind="stable").drop_duplicates("run_id").to_dict("records")
    by_time = [each["run_id"] for each in sorted(runs, key=as_of)]
    if run_id is not None and run_id not in by_time:
        raise DataError(f"The results table has no run {run_id!r}. {nearest(run_id, reversed(by_time))}")
    chosen = by_time[-1] if run_id is None else run_id
    return StoredRun(read_rows(results[results["run_id"] == chosen]), results)
