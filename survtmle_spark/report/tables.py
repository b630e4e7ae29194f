"""A run's estimates, arranged in tables: everyone's first, then each question's subgroups."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from survtmle_spark.report.blocks import ShownColumn, text_column
from survtmle_spark.report.rows import Row, as_float, grouped
from survtmle_spark.report.text import ABSENT, p_clause, p_value, sentences
from survtmle_spark.table.labels import natural_order, number_label

_RANKED = "Ranked by evidence, which is the distance from no effect in standard errors, and not by size."
_UNITS = "Each effect is per unit of its own exposure, so their sizes cannot be compared."
_HOLM = "Holm's adjustment allows for testing several exposures, levels, outcomes or horizons."
_BASELINE = "The baseline is the outcome under the reference. The unadjusted estimate ignores the covariates."


@dataclass(frozen=True)
class EstimateTable:
    title: str
    heading: str  # of the column of labels
    labels: list[str]  # one for each row
    rows: list[Row]
    note: str = ""
    ranked: bool = False

    @property
    def caption(self) -> str:
        """The note, and what the columns mean whose names do not say."""
        compared = any("comparison" in row.details for row in self.rows)
        return sentences(self.note, _BASELINE * compared)

    @property
    def columns(self) -> list[ShownColumn]:
        ranks = [ShownColumn("#", [str(at + 1) for at in range(len(self.rows))])] if self.ranked else []
        return [*ranks, text_column(self.heading, self.labels), *_numbers(self.rows)]


def estimate_tables(rows: list[Row]) -> list[EstimateTable]:
    everyone = [row for row in rows if row.subgroup is None]
    tables = list(overall_tables(everyone))
    listed = [row for table in tables for row in table.rows] + [row for row in rows if row.subgroup]
    subgroups = [
        _subgroup_table(each) for each in grouped(listed, lambda row: row.question) if each[-1].subgroup
    ]
    return subgroups if subgroups and len(everyone) == 1 else tables + subgroups


def overall_tables(rows: list[Row]) -> Iterator[EstimateTable]:
    """One table, or one for each horizon. Several exposures are ranked for each estimand and outcome."""
    if len({row.exposure for row in rows}) == 1:
        for group in grouped(rows, lambda row: row.details["estimand"].get("horizon")):
            horizon = group[0].details["estimand"].get("horizon")
            title = "" if horizon is None else f"By time {number_label(horizon)}"
            yield EstimateTable(title, *labels_for(group), group, _holm(group))
        return
    # With no estimand named, each exposure has its own default, and they are ranked together.
    named = any(row.settings["estimand"] for row in rows)
    for group in grouped(rows, lambda row: (row.estimand_kind if named else "", row.quantity)):
        ranked = group[0].no_effect is not None
        if ranked:
            group.sort(key=lambda row: math.inf if math.isnan(row.z) else -abs(row.z))
        estimands = {row.estimand for row in group}
        labels = [row.exposure + (f" ({row.estimand})" if len(estimands) > 1 else "") for row in group]
        kinds = {row.estimand_kind for row in group}
        title = f"{'Effects' if len(kinds) > 1 else kinds.pop()} on {group[0].quantity}, by exposure"
        note = sentences(_RANKED, _UNITS * has_mixed_units(group), _holm(group)) if ranked else ""
        yield EstimateTable(title, "exposure", labels, group, note, ranked)


def labels_for(rows: list[Row]) -> tuple[str, list[str]]:
    """A heading, and a name for each row, from whatever differs between their questions."""
    parts = [
        name for name in ("estimand", "exposure", "outcome") if len({getattr(row, name) for row in rows}) > 1
    ] or ["estimand"]
    return ", ".join(parts), [", ".join(getattr(row, name) for name in parts) for row in rows]


def has_mixed_units(rows: list[Row]) -> bool:
    """Whether effects of different exposures include one that is per unit of its exposure."""
    return not all(row.has_levels or row.details["question"]["binary_exposure"] for row in rows)


def _subgroup_table(rows: list[Row]) -> EstimateTable:
    rows = sorted(rows, key=lambda row: (row.subgroup is not None, natural_order(row.subgroup or "")))
    first, labels = rows[0], [row.subgroup or "(everyone)" for row in rows]
    by = first.settings["by"] or "subgroup"
    return EstimateTable(f"{first.question_name}, by {by}", by, labels, rows, _heterogeneity(first))


def _heterogeneity(row: Row) -> str:
    test = row.details.get("heterogeneity")
    if not test or test["p_value"] is None:
        return ""
    differ = test["p_value"] < 1 - row.level
    verdict = "The subgroups differ" if differ else "There is no clear sign that the subgroups differ"
    return (
        f"{verdict} (heterogeneity test: Q = {as_float(test['statistic']):,.1f} on {test['df']:,} df, "
        f"{p_clause(test['p_value'])})."
    )


def _holm(rows: list[Row]) -> str:
    return _HOLM if any(_adjusted_p(row) != ABSENT for row in rows) else ""


def _adjusted_p(row: Row) -> str:
    return ABSENT if row.no_effect is None else p_value(as_float(row.details.get("p_adjusted")))


def _numbers(rows: list[Row]) -> Iterator[ShownColumn]:
    yield ShownColumn("estimate", [row.shown(row.estimate) for row in rows])
    interval_name = next((row for row in rows if row.found), rows[0]).interval_name
    yield ShownColumn(interval_name, [row.interval for row in rows])
    subgroups = any(row.subgroup for row in rows)
    optional = [
        ShownColumn("p", [ABSENT if row.no_effect is None else p_value(row.p_value) for row in rows]),
        ShownColumn("p (Holm)", [ABSENT if subgroups else _adjusted_p(row) for row in rows]),
        ShownColumn("baseline", [row.arm_values[0] for row in rows]),
        ShownColumn("unadjusted", [row.shown(row.unadjusted) for row in rows]),
    ]
    yield from (column for column in optional if set(column.cells) != {ABSENT})
    if subgroups:
        yield ShownColumn("eligible", [f"{row.n_rows:,}" for row in rows])
    if subgroups and any(row.rows_used == row.n_sampled < row.n_rows for row in rows):
        yield ShownColumn("sampled", [f"{row.n_sampled:,}" for row in rows])
