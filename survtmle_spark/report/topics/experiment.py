"""The readout of an experiment: a line for each metric, and the size of each arm."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from survtmle_spark.report.blocks import Card, Plot, Section, ShownColumn, text_column
from survtmle_spark.report.canvas import BLUE, GREY, Axis, share_label
from survtmle_spark.report.rows import Row, distinct, grouped
from survtmle_spark.report.run import StoredRun, Topic
from survtmle_spark.report.text import ABSENT, p_clause, sentences
from survtmle_spark.report.topics.estimates import Mark, forest
from survtmle_spark.results.details import SplitDetails

_FOR_SOME = ("att", "atc", "ato")  # These compare the arms among some of the rows only.
_VARIANCE = "Variance removed is the share of the noise that the covariates took out, as CUPED does."
_SEVERAL = "A change counts as clear only after allowing for the number of tests."
_NO_LIFT = "Where no lift is given, the estimate itself is. A lift needs a control clearly above 0."


def _comparisons(run: StoredRun) -> list[list[Row]]:
    """For each arm against the reference, a row for each metric."""
    rows = [row for row in run.overall if row.randomised and "comparison" in row.details and not row.subgroup]
    by_arm = grouped(rows, lambda row: (row.exposure, row.details["question"]["exposed"]))
    return [distinct(each, _metric) for each in by_arm]


def _metric(row: Row) -> str:
    among = f" ({row.estimand_kind})" if row.estimand_kind in _FOR_SOME else ""
    return row.quantity.removeprefix("the ") + among


def _tables(run: StoredRun) -> Iterator[Card]:
    yield from map(_readout, _comparisons(run))
    for row in distinct(run.overall, lambda row: row.exposure):
        if "split" in row.details:
            yield _arms(row, row.details["split"])


def _sections(run: StoredRun) -> Iterator[Section]:
    cards, comparisons = list(_tables(run)), _comparisons(run)
    for at, rows in enumerate(comparisons):
        cards[at] = replace(cards[at], plots=_lift_plots(rows))
    if cards:
        yield Section("The experiment", "", cards)


def _readout(rows: list[Row]) -> Card:
    question = rows[0].details["question"]
    changes = [row.shown_lift or (row.shown(row.estimate), row.interval) for row in rows]
    table = [
        text_column("metric", map(_metric, rows)),
        ShownColumn("control", [row.arm_values[0] for row in rows]),
        ShownColumn("treatment", [row.arm_values[1] for row in rows]),
        ShownColumn("lift" if all(row.lift for row in rows) else "change", [change for change, _ in changes]),
        ShownColumn(rows[0].interval_name, [interval for _, interval in changes]),
    ]
    notes = [_SEVERAL * ("p_adjusted" in rows[0].details), _NO_LIFT * any(not row.lift for row in rows)]
    removed = [row.details["comparison"]["variance_removed"] for row in rows]
    if question["covariates"] and any(each is not None for each in removed):
        shares = [ABSENT if each is None else f"{round(100 * each)}%" for each in removed]
        table.append(ShownColumn("variance removed", shares))
        notes.append(_VARIANCE)
    arms = {"treatment": question["exposed"], "control": question["reference"]}
    named = (label if label == role else f"{label} ({role})" for role, label in arms.items())
    title = f"{rows[0].exposure}: {' against '.join(named)}"
    return Card(title, sentences(*notes), table=table, wide=True, verdict=sentences(*_verdict(rows)))


def _direction(row: Row) -> int:
    """1 for a clear rise, −1 for a clear fall, else 0. With several tests, by Holm's p-value."""
    clear = row.details.get("p_adjusted", row.p_value) < 1 - row.level
    return (1 if row.estimate > (row.no_effect or 0) else -1) if clear else 0


def _verdict(rows: list[Row]) -> Iterator[str]:
    for direction, words in ((1, "Higher"), (-1, "Lower"), (0, "No clear change")):
        if names := [_metric(row) for row in rows if _direction(row) == direction]:
            yield f"{words}: {'; '.join(names)}."


def _lift_plots(rows: list[Row]) -> list[Plot]:
    lifts = {row: row.lift for row in rows if row.lift}
    marks = [Mark(_metric(row), ends, BLUE if _direction(row) else GREY) for row, ends in lifts.items()]
    x = Axis.around([*np.ravel([*lifts.values()]), 0], "lift over control", share_label)
    return [replace(forest(marks, x, 0.0), name="lifts")] if marks else []


def _arms(row: Row, split: SplitDetails) -> Card:
    counts, planned = np.array([(arm["rows"], arm["expected"]) for arm in split["arms"]], dtype=float).T
    table = [
        text_column("arm", (arm["label"] for arm in split["arms"])),
        ShownColumn(split["units"], [f"{each:,.0f}" for each in counts]),
        ShownColumn("share", [f"{each:.2%}" for each in counts / counts.sum()]),
        ShownColumn("planned", [f"{each:.2%}" for each in planned / planned.sum()]),
    ]
    test = "" if split["p_value"] is None else f" ({p_clause(split['p_value'])})"
    if "sample_ratio_mismatch" in row.details["warning_codes"]:
        caption = "The split is not as planned (a sample ratio mismatch). See the warning at the top."
    else:
        caption = f"The split is as planned, with no sample ratio mismatch{test}." if test else ""
    return Card(f"The arms of {row.assigned}", caption, table=table, wide=True)


TOPIC = Topic(_sections, tables=_tables)
