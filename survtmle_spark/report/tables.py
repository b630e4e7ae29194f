"""A run's estimates, arranged in tables: everyone's first, then each question's subgroups."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from survtmle_spark.report.digits import ABSENT, p_clause, p_value
from survtmle_spark.report.how_reached import sample_estimate
from survtmle_spark.report.rows import Row, as_float, overall
from survtmle_spark.table.labels import natural_order

Item = TypeVar("Item")
_RANKED = "Ranked by evidence, which is the distance from no effect in standard errors, and not by size."
_UNITS = "Each effect is per unit of its own exposure, so their sizes cannot be compared."
_HOLM = "Holm's adjustment allows for testing several exposures, levels or outcomes."


@dataclass(frozen=True)
class ShownColumn:
    name: str
    cells: list[str]
    numeric: bool = True


def text_column(name: str, cells: Iterable[str]) -> ShownColumn:
    return ShownColumn(name, list(cells), numeric=False)


@dataclass(frozen=True)
class EstimateTable:
    """`labels` has a name for each of `rows`."""

    title: str
    heading: str
    rows: list[Row]
    labels: list[str]
    note: str = ""
    ranked: bool = False

    @property
    def columns(self) -> list[ShownColumn]:
        rows = self.rows
        ranks = [ShownColumn("#", [str(at + 1) for at in range(len(rows))])] if self.ranked else []
        return [*ranks, text_column(self.heading, self.labels), *_numbers(rows)]

    @property
    def mixed_units(self) -> bool:
        return self.ranked and _mixed_units(self.rows)


def estimate_tables(rows: list[Row]) -> list[EstimateTable]:
    everyone = [row for row in rows if row.subgroup is None]
    tables = list(_overall_tables(everyone)) if everyone else []
    order = {row.question: at for at, row in enumerate(row for table in tables for row in table.rows)}
    questions = sorted(
        grouped(rows, lambda row: row.question), key=lambda each: order.get(each[0].question, 0)
    )
    subgroups = [_subgroup_table(each) for each in questions if any(row.subgroup for row in each)]
    return subgroups if subgroups and len(everyone) == 1 else tables + subgroups


def lead_row(rows: list[Row]) -> Row:
    """The estimate to open with: the first that was asked for, or of several exposures the top one."""
    return in_order(rows)[0]


def in_order(rows: list[Row]) -> list[Row]:
    """Everyone's rows as their tables list them, but with those that have no estimate last."""
    listed = [row for table in _overall_tables(overall(rows)) for row in table.rows]
    return sorted(listed, key=lambda row: not row.found)


def question_name(row: Row) -> str:
    return f"{row.estimand} of {row.exposure} on {row.outcome}"


def labels_for(rows: list[Row]) -> tuple[str, list[str]]:
    """A heading, and a name for each row, from whatever differs between them."""
    parts = [
        name for name in ("estimand", "exposure", "outcome") if len({getattr(row, name) for row in rows}) > 1
    ] or ["estimand"]
    return ", ".join(parts), [", ".join(getattr(row, name) for name in parts) for row in rows]


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """In the order of first appearance."""
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())


def _overall_tables(rows: list[Row]) -> Iterator[EstimateTable]:
    if len({row.exposure for row in rows}) == 1:
        heading, labels = labels_for(rows)
        yield EstimateTable("", heading, rows, labels, _holm(rows))
        return
    # With no estimand named, each exposure has its own default, and they are ranked together.
    named = bool(rows[0].part("settings").get("estimand"))
    for group in grouped(rows, lambda row: (row.estimand_kind if named else "", row.outcome)):
        ranked = group[0].no_effect is not None
        if ranked:
            group.sort(key=lambda row: math.inf if math.isnan(row.z) else -abs(row.z))
        estimands = {row.estimand for row in group}
        labels = [row.exposure + (f" ({row.estimand})" if len(estimands) > 1 else "") for row in group]
        kinds = {row.estimand_kind for row in group}
        title = f"{'Effects' if len(kinds) > 1 else kinds.pop()} on {group[0].outcome}, by exposure"
        notes = [_RANKED, _UNITS if _mixed_units(group) else "", _holm(group)] if ranked else []
        yield EstimateTable(title, "exposure", group, labels, " ".join(filter(None, notes)), ranked)


def _subgroup_table(rows: list[Row]) -> EstimateTable:
    rows = sorted(rows, key=lambda row: (row.subgroup is not None, natural_order(row.subgroup or "")))
    first = rows[0]
    by = first.part("settings").get("by") or "subgroup"
    title = f"{question_name(first)}, by {by}"
    return EstimateTable(
        title, by, rows, [row.subgroup or "(everyone)" for row in rows], _heterogeneity(first)
    )


def _heterogeneity(row: Row) -> str:
    test = row.part("heterogeneity")
    if test.get("p_value") is None:
        return ""
    differ = test["p_value"] < 1 - row.level
    verdict = "The subgroups differ" if differ else "There is no clear sign that the subgroups differ"
    return (
        f"{verdict} (heterogeneity test: Q = {as_float(test['statistic']):,.1f} on {test['df']:,} df, "
        f"{p_clause(test['p_value'])})."
    )


def _holm(rows: list[Row]) -> str:
    return _HOLM if any(_adjusted(row) != ABSENT for row in rows) else ""


def _mixed_units(rows: list[Row]) -> bool:
    return not all(row.has_levels or row.part("question").get("binary_exposure") for row in rows)


def _adjusted(row: Row) -> str:
    return ABSENT if row.no_effect is None else p_value(as_float(row.details.get("p_adjusted")))


def _numbers(rows: list[Row]) -> Iterator[ShownColumn]:
    yield ShownColumn("estimate", [row.shown(row.estimate) for row in rows])
    yield ShownColumn(
        next((row for row in rows if row.found), rows[0]).interval_name, [row.interval for row in rows]
    )
    subgroups = any(row.subgroup for row in rows)
    optional = [
        ShownColumn("p", [ABSENT if row.no_effect is None else p_value(row.p_value) for row in rows]),
        ShownColumn("p (Holm)", [ABSENT if subgroups else _adjusted(row) for row in rows]),
        ShownColumn("sample alone", [sample_estimate(row) for row in rows]),
    ]
    yield from (column for column in optional if set(column.cells) != {ABSENT})
    if subgroups:
        yield ShownColumn("eligible", [f"{row.n_rows:,}" for row in rows])
        yield ShownColumn("sampled", [f"{row.n_sampled:,}" for row in rows])
