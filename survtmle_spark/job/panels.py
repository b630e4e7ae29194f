"""From a panel to a table of units, on which the job then runs as it does on any other."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, SettingsError, listing, refuse
from survtmle_spark.job.planning import make_plan
from survtmle_spark.job.questions import named_specs, reading_for, unsupported
from survtmle_spark.numeric.ops import Ops, Values
from survtmle_spark.progress import Progress
from survtmle_spark.settings import Settings
from survtmle_spark.table.coding import Coding, read_codings
from survtmle_spark.table.eligibility import likely_cells
from survtmle_spark.table.labels import natural_order, seconds_of
from survtmle_spark.table.panel import ROWS, Panel, Pattern
from survtmle_spark.table.plan import Measure, Plan
from survtmle_spark.table.source import Cells, Source

_MOST_PERIODS = 400
# Text whose order is plain: a whole number, or a year followed by its quarter, month, week or day.
_ORDERED_TEXT = re.compile(r"-?\d+|\d{4}[-/ ]?[QMW]?\d\d?([-/]\d\d?)?([T ][\d:.]+Z?)?", re.IGNORECASE)
_EXPOSURE = (
    "In a panel, the exposure says whether a unit is exposed in that period: 0 before its start and 1 from "
    "then on. Make such a column with `derive`, as by `exposed=coalesce(start > 0 and year >= start, false)`."
)


@dataclass(frozen=True)
class _Coded:
    """A `Formula` of the period's index, the exposure and the outcomes. An incomplete row's index is −1."""

    levels: Mapping[str, Sequence[str | None]]
    codings: Mapping[str, Coding]

    def summands(
        self, columns: Mapping[str, Values], codes: Mapping[str, Values], ops: Ops
    ) -> dict[str, Values]:
        coded = {name: each.code(columns[name], ops) for name, each in self.codings.items()}
        incomplete = ops.is_missing(ops.add_up(coded.values()))
        return {name: ops.where(incomplete, -1, index) for name, index in codes.items()} | coded


@contextmanager
def planned(source: Source, settings: Settings, progress: Progress) -> Iterator[tuple[Source, Plan]]:
    """The table to sample from, with its plan. For a panel, that is the table of its units."""
    plan = make_plan(settings, source)
    if not settings.period:
        yield source, plan
        return
    refuse(SettingsError, [text for spec in named_specs(settings) for text in unsupported(settings, spec)])
    long = _of_rows(plan, settings.unit, settings.period)
    with progress.stage("count", "Counting the periods", reads_table=True):
        counted = source.count(long)
    panel, codings = _described(counted, long, settings)
    with ExitStack() as stack:
        with progress.stage("reshape", "Making a row for each unit", reads_table=True):
            formula = _Coded({panel.period: panel.periods}, codings)
            units, patterns = stack.enter_context(
                source.by_unit(replace(long, required=panel.unit), formula, panel)
            )
        if nameless := counted.rows.sum() - patterns.pop(ROWS):
            raise DataError(
                f"`unit` is null on {nameless:,} rows. Mend them, or leave them out with `where`."
            )
        panel = replace(panel, units=patterns)
        _check_units(panel, settings)
        yield units, _of_units(plan, panel, dict(units.schema()))


def _of_rows(plan: Plan, unit: tuple[str, ...], period: str) -> Plan:
    """The plan of the long table. Its `id` lists the columns that each unit takes along."""
    measures = tuple(each for each in plan.measures if not each.is_weight)
    names, weight = [each.name for each in measures], [plan.weight.name] if plan.weight else []
    strata = [name for name in plan.strata if name not in names]
    return Plan(
        plan.kinds,
        plan.seed,
        plan.most_cells,
        measures,
        labels=(period,),
        strata=(period,),
        id=tuple(dict.fromkeys([*unit, *plan.covariates, *strata, *plan.cluster, *weight])),
        required=tuple(names),
        keyed=tuple(name for name in names if name in plan.keyed),
    )


def _of_units(plan: Plan, panel: Panel, kinds: Mapping[str, str]) -> Plan:
    weights = tuple(each for each in plan.measures if each.is_weight)
    outcomes = (Measure(name, "auxiliary", False) for name in panel.columns)
    required = (*(each.name for each in weights), *plan.covariates)
    return replace(
        plan,
        kinds=kinds,
        measures=(Measure(panel.exposure, "exposure", True), *outcomes, *weights),
        id=panel.unit,
        required=required,
        tallied=required,
        keyed=(panel.exposure, *(each.name for each in weights)),
        strata=tuple(name for name in plan.strata if name not in plan.as_levels),
        crossed=(panel.exposure,),
        in_octaves=(),
        as_levels=(),
        panel=panel,
    )


def _described(counted: Cells, long: Plan, settings: Settings) -> tuple[Panel, dict[str, Coding]]:
    (period,), (exposure,), reading = long.strata, settings.exposure, reading_for(settings)
    cells = likely_cells(long, counted, reading)
    codings = read_codings(long, cells, reading)
    if not (coding := codings[exposure]).binary:
        raise DataError(
            f"The exposure {exposure!r} is not 0 and 1, or a `reference` and one other value. {_EXPOSURE}"
        )
    rows = pd.Series(cells.rows).groupby(cells.strata[period].to_numpy(object)).sum()
    periods = tuple(sorted(rows.index, key=natural_order))
    if long.kinds[period] == "text" and not all(map(_ORDERED_TEXT.fullmatch, periods)):
        raise DataError(
            f"`period`: column {period!r} is text whose order is not certain: {listing(periods, 6)}. Make it "
            "a number or a date with `derive`."
        )
    if not 2 <= len(periods) <= _MOST_PERIODS:
        raise DataError(
            f"`period`: a panel needs from 2 to {_MOST_PERIODS} periods, and column {period!r} has "
            f"{len(periods):,}. Check `where`, or aggregate the table to longer periods."
        )
    panel = Panel(
        unit=settings.unit,
        period=period,
        exposure=exposure,
        outcomes=settings.outcome,
        periods=periods,
        rows=tuple(rows[list(periods)].tolist()),
        exposure_labels=(coding.reference_label, coding.other_label or "1"),
        evenly_spaced=_evenly_spaced(periods, long.kinds[period]),
        never_only=settings.controls == "never",
    )
    return panel, codings


def _evenly_spaced(periods: Sequence[str], kind: str) -> bool:
    """Months differ a little in length. Text is not judged."""
    if kind in ("text", "boolean"):
        return True
    steps = np.diff([(seconds_of if kind in ("date", "timestamp") else float)(each) for each in periods])
    return bool(steps.max() < 1.5 * steps.min())


def _check_units(panel: Panel, settings: Settings) -> None:
    none_kept, always = panel.left_out == panel.units.total(), panel.units[Pattern.ALWAYS_EXPOSED]
    if panel.incomplete and (settings.missing == "error" or (none_kept and not always)):
        raise DataError(f"{panel.about_gaps} Keep a run of periods that the units share, with `where`.")
    if none_kept:
        raise DataError(f"Every complete unit is exposed from the first period on. {_EXPOSURE}")
