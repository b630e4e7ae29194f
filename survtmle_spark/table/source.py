"""What a job asks of a table. Each engine, and the simulation, answers in its own way.

A cell is a combination of the strata's values and of coarse codes of the exposures and outcomes. The
table is counted and drawn by cell, and the driver merges cells into strata.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, listing
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Ops, Values
from survtmle_spark.table.panel import Panel
from survtmle_spark.table.plan import Plan, Schema


@dataclass(frozen=True)
class Cells:
    """Every array and frame has one row for each cell. The frames' columns are the table's own names."""

    id: Array
    rows: Array
    strata: pd.DataFrame  # labels, or for a column that is cut the band's index
    keys: pd.DataFrame  # of the keyed measures: a text one's word, else `Plan.measure_key`
    low: pd.DataFrame  # of the numeric measures: the least value off the reference
    high: pd.DataFrame
    at_reference: pd.DataFrame  # the share of the rows

    @staticmethod
    def of(id: Array, rows: Array, *frames: Mapping[str, Any]) -> Cells:
        """From each frame's columns, of which it may have none."""
        columns = ({name: np.asarray(each) for name, each in frame.items()} for frame in frames)
        return Cells(id, rows, *(pd.DataFrame(each, index=range(len(rows))) for each in columns))

    def with_rows(self, rows: Array) -> Cells:
        """With new counts, and without the cells that those leave empty."""
        kept = rows > 0
        frames = ("strata", "keys", "low", "high", "at_reference")
        parts = {name: getattr(self, name)[kept].reset_index(drop=True) for name in frames}
        return replace(self, id=self.id[kept], rows=rows[kept], **parts)

    def position(self, ids: Array) -> Array:
        """−1 for a cell that is not here."""
        return pd.Index(self.id).get_indexer(ids)


@dataclass(frozen=True)
class Gaps:
    """The table's missing values."""

    excluded: Mapping[int, int] = field(default_factory=dict)  # the rows that are not eligible, by cell
    missing: Mapping[str, int] = field(default_factory=dict)  # by column of `plan.tallied`


@dataclass(frozen=True)
class Drawn:
    """Every eligible row whose U is below its cell's cutoff. An engine may bring some others too."""

    u: Array
    cell: Array
    frame: pd.DataFrame  # numbers as floats, and labels and words as text, under the table's own names
    whole_rows: pd.DataFrame | None = None  # if the plan keeps all columns
    cluster: Array | None = None  # if the plan has clusters: their 64-bit hash, made as that of `id` is
    gaps: Gaps = field(default_factory=Gaps)  # if a tally was asked for
    spellings: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # of `plan.worded`, by word
    margins: Mapping[tuple[str, ...], Array] = field(default_factory=dict)  # the hashes of `plan.margins`

    def take(self, at: Array) -> Drawn:
        return Drawn(
            self.u[at],
            self.cell[at],
            self.frame.iloc[at].reset_index(drop=True),
            None if self.whole_rows is None else self.whole_rows.iloc[at],
            None if self.cluster is None else self.cluster[at],
            self.gaps,
            self.spellings,
            {names: each[at] for names, each in self.margins.items()},
        )


class Formula(Protocol):
    """Numbers made from each row's own columns, in `Ops`, so that any engine can work them out."""

    @property
    def levels(self) -> Mapping[str, Sequence[str | None]]:
        """The categorical covariates that it reads, each with the labels that its codes stand for."""

    def summands(
        self, columns: Mapping[str, Values], codes: Mapping[str, Values], ops: Ops
    ) -> Mapping[str, Values]:
        """`columns` has `plan.numeric` and the text measures' words. A code is −1 for a label not listed."""


@dataclass(frozen=True)
class Grouping:
    """What a total is broken down by."""

    by: str | None = None  # a column of `plan.labels`
    buckets: int = 1  # clusters are put together by their hash modulo this, a power of two


class Source(Protocol):
    """A table. No call depends on an earlier one, and each reads the same rows."""

    def schema(self) -> Schema: ...

    def typed_as_categories(self) -> frozenset[str]:
        """The columns that the table itself marks as categories, whatever the kind of their values."""

    def most_bytes(self) -> int | None:
        """How much one draw may bring to the driver, if there is a limit."""

    def head(self, plan: Plan, rows: int) -> pd.DataFrame:
        """The columns `plan.numbers` on about this many of the first rows. It is not a pass."""

    def count(self, plan: Plan) -> Cells:
        """Reads only the columns of the cells' keys, so it also counts rows that `draw` will exclude."""

    def draw(self, plan: Plan, cells: Cells, cutoffs: Array, *, tally: bool) -> Drawn:
        """`cells` are those that `count` gives for this plan, each with a cutoff.

        A draw that tallies also refuses a null `id` or cluster on any row.
        """

    def total(self, plan: Plan, formula: Formula, grouping: Grouping) -> pd.DataFrame:
        """The sums over every eligible row, and their number as `rows`. It is indexed by `group_index`."""

    def count_clusters(self, plan: Plan, formula: Formula) -> dict[float, int]:
        """For each value of the formula's one summand, the distinct clusters among the eligible rows."""

    def each_row(self, plan: Plan, formula: Formula) -> Any:
        """The columns `plan.id`, as the table has them, then the formula's, for every eligible row.

        Nothing is read yet: it is a Spark DataFrame, or an iterator of at least one Arrow table.
        """

    def by_unit(
        self, plan: Plan, formula: Formula, panel: Panel
    ) -> AbstractContextManager[tuple[Source, Counter[int]]]:
        """`each_row` of a panel as a table of the units that are kept, and the count of each `Pattern`."""


def group_index(subgroups: Sequence[str] | Array, buckets: Sequence[int] | Array) -> pd.MultiIndex:
    """A subgroup is its label, `MISSING_LABEL` if it has none, and "" where there is no `by`."""
    return pd.MultiIndex.from_arrays([subgroups, buckets], names=["subgroup", "bucket"])


def too_many_cells(plan: Plan) -> DataError:
    names = [*plan.strata, *(each.name for each in plan.measures if each.is_text)] or list(plan.keyed)
    return DataError(
        f"The columns {listing(names)} have more than {plan.most_cells:,} combinations of values. "
        "Use coarser strata, or raise `max_strata`."
    )


def refuse_null_clusters(nulls: Mapping[str, int]) -> None:
    for name, rows in nulls.items():
        if rows:
            raise DataError(
                f"`cluster`: column {name!r} is null on {rows:,} of the rows, as in {name}=null. Leave those "
                "rows out with `where`, or give each a cluster of its own with `derive` and coalesce."
            )


def bad_id(example: Mapping[str, object]) -> DataError:
    shown = ", ".join(f"{name}={'null' if value is None else repr(value)}" for name, value in example.items())
    fault = "is null" if None in example.values() else "repeats"
    cluster = " If they mark rows that belong together, name them as `cluster`." if fault == "repeats" else ""
    return DataError(
        f"`id` {fault} on some rows, such as {shown}. Name columns that are never null and together "
        f"identify a row, or leave `id` out.{cluster}"
    )
