"""How each exposure and outcome becomes a number, decided from the counts of the whole table."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError, refuse
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY, Ops, Values, balanced_sum
from survtmle_spark.table.labels import NO_WORDS, YES_WORDS, natural_order, number_label, word_of
from survtmle_spark.table.panel import NEVER, Panel
from survtmle_spark.table.plan import Measure, Plan
from survtmle_spark.table.source import Cells

MOST_LEVELS = 50
_LEAST_UNITS = 2  # on each side of a panel's comparison


@dataclass(frozen=True)
class Coding:
    measure: Measure
    binary: bool  # coded as 0 and 1
    range: tuple[float, float]  # as coded; for an exposure, off its reference
    share_at_reference: float
    reference_label: str
    other_label: str | None = None  # of a two-valued measure
    unit: float = 1.0  # the distance between a two-valued exposure's values
    zero_words: tuple[str, ...] = ()
    # If there are more than two levels, each one's share of the rows. The reference comes first.
    levels: Mapping[str, float] = field(default_factory=dict)
    rows_at_reference: int = 0  # of a numeric exposure
    spellings: Mapping[str, str] = field(default_factory=dict)  # of a text exposure's words

    @property
    def whole_range(self) -> tuple[float, float]:
        """The range as coded, with the reference if any row has it."""
        ends = (*self.range, *[0.0] * bool(self.share_at_reference))
        return min(ends), max(ends)

    def spelt(self, label: str) -> str:
        """Words are compared in lower case, but shown as the table writes them."""
        return self.spellings.get(label, label)

    def on(self, frame: pd.DataFrame) -> Array:
        """Its codes on some drawn rows."""
        column = frame[self.measure.name]
        return np.asarray(
            self.code(column if self.measure.is_text else column.to_numpy(), NUMPY), dtype=float
        )

    def code(self, values: Values, ops: Ops) -> Values:
        """`values` are numbers, or for a text measure its words. Missing stays missing."""
        if self.measure.is_text and self.levels:
            return ops.recode(values, {word: code for code, word in enumerate(self.levels)}, 0.0)
        if self.measure.is_text:
            return ops.recode(values, dict.fromkeys(self.zero_words, 0.0), 1.0)
        if self.levels:
            return balanced_sum(
                [ops.where(values == float(at), code, 0.0) for code, at in enumerate(self.levels)]
            )
        return (values - self.measure.reference) / self.unit


@dataclass(frozen=True)
class Reading:
    """What the question says about how the table's counts are to be read."""

    keep_units: bool = False  # an exposure of 0 or 5 stays in its own units rather than becoming 0 or 1
    needs_reference: bool = True  # if not, and none is named, the first level will do
    filtered: bool = False  # whether the user gave a `where`, which may be why no rows are left
    refuses_missing: bool = False


def read_codings(plan: Plan, cells: Cells, reading: Reading) -> dict[str, Coding]:
    codings, problems = {}, []
    for measure in (each for each in plan.measures if not each.is_weight):
        try:
            if plan.panel and measure.role == "exposure":
                codings[measure.name] = _cohorts(measure, cells, plan.panel)
            elif measure.is_text:
                # Which of an instrument's values is the reference makes no difference to the estimate.
                own = replace(reading, needs_reference=False) if measure.setting == "instrument" else reading
                codings[measure.name] = _text(measure, cells, own)
            elif measure.name in plan.as_levels and cells.strata[measure.name].nunique() > 2:
                counts = _counts(cells.low[measure.name].fillna(measure.reference).map(number_label), cells)
                codings[measure.name] = _levels(measure, counts, number_label(measure.reference), reading)
            else:
                codings[measure.name] = _number(measure, cells, reading)
        except DataError as error:
            problems.append(str(error))
    refuse(DataError, problems)
    return codings


def too_many_levels(name: str, found: str) -> DataError:
    return DataError(
        f"The exposure {name!r} has {found}, and at most {MOST_LEVELS} can be compared. Group them with "
        "`derive`, or keep some with `where`. If they are amounts, make the column a number and leave it out "
        "of `categorical`."
    )


def no_reference(coding: Coding) -> DataError:
    measure = coding.measure
    low, high = (measure.reference + end for end in coding.range)
    return DataError(
        f"The exposure {measure.name!r} has no rows at the reference value "
        f"{number_label(measure.reference)}: its least and greatest values are {number_label(low)} and "
        f"{number_label(high)}. Set `reference` to the value that means unexposed. For an amount that has "
        "none, leave out `reference` and `estimand`."
    )


def _counts(labels: pd.Series, cells: Cells) -> pd.Series:
    return pd.Series(cells.rows).groupby(labels.to_numpy()).sum().sort_values(ascending=False)


def _listed(counts: pd.Series) -> str:
    found = ", ".join(f"{word!r} ({count:,} rows)" for word, count in counts.head(8).items())
    return found + (f" and {len(counts) - 8:,} more" if len(counts) > 8 else "")


def _levels(measure: Measure, counts: pd.Series, reference: str | None, reading: Reading) -> Coding:
    if len(counts) > MOST_LEVELS:
        raise too_many_levels(measure.name, f"{len(counts):,} values: {_listed(counts)}")
    if reference not in counts.index and reading.needs_reference:
        raise DataError(
            f"The exposure {measure.name!r} has {len(counts)} values: {_listed(counts)}. Set `reference` to "
            "the one that the others are to be compared with. If they are numbers, cast the column with "
            "`derive`."
        )
    labels = sorted(counts.index, key=lambda label: (label != reference, natural_order(label)))
    shares = (counts[labels] / counts.sum()).to_dict()
    return Coding(measure, False, (1.0, len(labels) - 1.0), shares[labels[0]], labels[0], levels=shares)


def _text(measure: Measure, cells: Cells, reading: Reading) -> Coding:
    counts = _counts(cells.keys[measure.name], cells)
    words, name, found = list(counts.index), f"The {measure.called} {measure.name!r}", _listed(counts)
    yes_or_no = _is_yes_or_no(words, measure.reference_word)
    zeros: tuple[str, ...] = NO_WORDS if measure.reference_word is None else (measure.reference_word,)
    if yes_or_no:
        zeros = NO_WORDS if zeros[0] in NO_WORDS else YES_WORDS
    elif measure.role != "exposure":
        raise DataError(
            f"{name} is text that is not yes/no: {found}. Make it a number, or a 0/1 column, with `derive`."
        )
    elif len(words) > 2:
        return _levels(measure, counts, measure.reference_word, reading)
    elif words and not reading.needs_reference and measure.reference_word is None:
        zeros = (min(words, key=natural_order),)
    elif len(words) > 1 and measure.reference_word not in words:
        raise DataError(f"{name} has the values {found}. Set `reference` to the one that means unexposed.")
    at_zero = [word for word in words if word in zeros]
    others = [word for word in words if word not in zeros]
    if measure.setting == "event" and not at_zero and others:  # Nothing is censored.
        return Coding(measure, True, (1.0, 1.0), 0.0, "no", others[0], zero_words=zeros)
    if not at_zero or not others:
        raise _one_value(measure, found or "no value")
    share = counts[at_zero].sum() / counts.sum()
    return Coding(measure, True, (0.0, 1.0), float(share), at_zero[0], others[0], zero_words=zeros)


def _cohorts(measure: Measure, cells: Cells, panel: Panel) -> Coding:
    """The levels are the cohorts in order, after the units that are controls throughout.

    Where too few units are never exposed, the last cohorts join them. They are then the `zero_words`.
    """
    counts = _counts(cells.keys[measure.name], cells)
    cohorts = [word for word in map(word_of, panel.periods) if word in counts]
    controls, joined = counts.get(NEVER, 0), list[str]()
    while controls < _LEAST_UNITS and cohorts and not panel.never_only:
        joined.append(cohorts.pop())
        controls += counts[joined[-1]]
    if controls < _LEAST_UNITS and panel.never_only:
        raise DataError("`controls` is never, but fewer than two units are never exposed. Leave it out.")
    if counts[cohorts].sum() < _LEAST_UNITS:
        raise DataError(
            f"Fewer than two units start {measure.name!r} while two others are unexposed, so there is too "
            f"little to compare. The cohorts are {_listed(counts).replace(' rows)', ' units)')}, and "
            f"{panel.left_out:,} more units were incomplete or exposed from the start. Check `where`, and "
            "that the exposure is 0 before a unit's start and 1 from then on."
        )
    shares = {NEVER: controls / counts.sum(), **(counts[cohorts] / counts.sum()).to_dict()}
    span, labels = (0.0, float(len(cohorts))), panel.exposure_labels
    return Coding(measure, True, span, shares[NEVER], *labels, zero_words=tuple(joined), levels=shares)


def _is_yes_or_no(words: list[str], reference: str | None) -> bool:
    """Both `n` and `f` mean no, unless the user names one of just those two as the reference."""
    if len(words) == 2 and reference in words:
        return False
    return {*words, reference or "no"} <= {*NO_WORDS, *YES_WORDS}


def _number(measure: Measure, cells: Cells, reading: Reading) -> Coding:
    name, reference = measure.name, measure.reference
    low, high = float(cells.low[name].min()), float(cells.high[name].max())
    share = _share(cells.at_reference[name].to_numpy(), cells.rows)
    label = number_label(reference)
    if measure.role == "auxiliary":  # It may be constant, as an `event` is where nothing is censored.
        ends = [0.0] if np.isnan(low) else [low - reference, high - reference]
        ends += [0.0] if share else []
        return Coding(measure, False, (min(ends), max(ends)), share, label)
    if np.isnan(low):
        raise _one_value(measure, f"only the value {label}" if share else "no value")
    if low == high and not share:
        raise _one_value(measure, f"only the value {number_label(low)}")
    if measure.role == "outcome":
        span = (min(low, 0.0), max(high, 0.0)) if share else (low, high)
        return Coding(measure, low == high == 1, span, share, label)
    if low == high and (low - reference == 1 or not reading.keep_units):
        return Coding(measure, True, (0.0, 1.0), share, label, number_label(low), unit=low - reference)
    span = (low - reference, high - reference)
    return Coding(measure, False, span, share, label, rows_at_reference=round(share * cells.rows.sum()))


def _share(by_cell: Array, rows: Array) -> float:
    return float(by_cell @ rows / rows.sum())


def _one_value(measure: Measure, found: str) -> DataError:
    fault = "one arm is empty" if measure.role == "exposure" else "it is constant"
    return DataError(
        f"The {measure.called} {measure.name!r} has {found} on the eligible rows, so {fault} and there is no "
        "effect to estimate. Check the column, `where`, and the rows dropped as missing."
    )
