"""An effect model as a `Formula`, which an engine works out for every row of a table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from survtmle_spark.analyses.saved_model import SavedModel
from survtmle_spark.errors import DataError, listing, nearest
from survtmle_spark.learners.features import unused_name
from survtmle_spark.numeric.ops import Ops, Values
from survtmle_spark.progress import log
from survtmle_spark.table.plan import NUMERIC_KINDS, UNITS_PER_DAY, Schema

BEST = "best"
_ALIKE_AS_NUMBERS = [{*NUMERIC_KINDS, "boolean"}, set(UNITS_PER_DAY)]
_USUALLY_EXTREME = 0.05  # Up to this share of new rows may lie outside the fitted range by chance.


@dataclass(frozen=True)
class RowEffects:
    """Each arm's effect, and the index of the `best` arm. The reference is 0, and wins a tie."""

    model: SavedModel
    with_best: bool = True

    @property
    def levels(self) -> Mapping[str, Sequence[str | None]]:
        return {each.name: each.categories for each in self.model.columns if each.kind == "category"}

    def summands(
        self, columns: Mapping[str, Values], codes: Mapping[str, Values], ops: Ops
    ) -> dict[str, Values]:
        effects = self.model.effects(columns, codes, ops)
        if not self.with_best:
            return effects
        so_far: dict[str, Values] = {BEST: 0.0, "gain": 0.0}
        for index, arm in enumerate(self.model.arms, 1):
            offer = {BEST: float(index), "gain": effects[arm.column] - arm.cost}
            better = offer["gain"] > so_far["gain"]
            so_far = ops.settle({name: ops.where(better, offer[name], each) for name, each in so_far.items()})
        return effects | {BEST: so_far[BEST]}


@dataclass(frozen=True)
class CheckedEffects(RowEffects):
    """For a new table, whose columns have these `kinds`. It flags the rows that are unlike the fitted ones.

    A row with a category or a missing value that the model never saw gets NaN, and not a guess.
    """

    kinds: Mapping[str, str] = field(default_factory=dict)

    @property
    def flags(self) -> list[str]:
        """They mark every row, those with no effect, then each column's unknown and extreme values."""
        return [unused_name(f"flag{at}", set(self.kinds)) for at in range(2 + 2 * len(self.model.columns))]

    def summands(
        self, columns: Mapping[str, Values], codes: Mapping[str, Values], ops: Ops
    ) -> dict[str, Values]:
        numbers, tests = {}, []
        stepped = {each.column for each in self.model.axes if each.kind == "steps"}  # A cycle has no ends.
        for each in self.model.columns:
            if each.kind == "category":
                tests += [codes[each.name] < 0, False]
                continue
            values = columns[each.name]
            if each.type in UNITS_PER_DAY and self.kinds[each.name] != each.type:
                values = values * UNITS_PER_DAY[each.type] / UNITS_PER_DAY[self.kinds[each.name]]
            numbers[each.name] = values
            tests += [
                not each.had_missing and ops.is_missing(values),
                each.name in stepped and (values < each.low) | (values > each.high),
            ]
        flags = [ops.where(each, 1.0, 0.0) for each in tests]
        unknown = ops.settle({"any": ops.clip(ops.add_up([0.0, *flags[::2]]), 0.0, 1.0)})["any"]
        blank = ops.where(unknown > 0, math.nan, 0.0)
        found = {name: each + blank for name, each in super().summands(numbers, codes, ops).items()}
        return found | dict(zip(self.flags, [1.0, unknown, *flags], strict=True))

    def review(self, sums: Mapping[str, float]) -> None:
        """Tells the user what the sums of the flags show."""
        rows, blank, *counts = (round(sums[each]) for each in self.flags)
        causes = []
        for each, unknown, extreme in zip(self.model.columns, counts[::2], counts[1::2], strict=True):
            if unknown:
                what = (
                    "is missing" if each.kind == "number" else f"is not one of {listing(each.categories, 5)}"
                )
                causes.append(f"{each.name!r} {what} on {unknown:,}")
            if extreme > _USUALLY_EXTREME * rows:
                log.warning(
                    f"Warning: {each.name!r} is outside the model's range on {extreme:,} of {rows:,} rows, "
                    "which are scored as if at its nearer end. Check its units, or fit again."
                )
        if blank:
            message = (
                f"{blank:,} of {rows:,} rows get no effect, since the model saw none like them: "
                f"{'; '.join(causes)}. Recode or fill those values with `derive`, or fit again on such "
                "rows, with `missing: model` if they have gaps."
            )
            if blank == rows:
                raise DataError(message)
            log.warning("Warning: %s", message)


def column_problems(model: SavedModel, ids: Sequence[str], schema: Schema) -> Iterator[str]:
    """Why a table with these columns cannot be scored."""
    kinds, names = dict(schema), [name for name, _ in schema]
    for name in dict.fromkeys([*ids, *(each.name for each in model.columns)]):
        if name not in kinds:
            needs = "`id` names" if name in ids else "The model needs"
            yield f"{needs} the column {name!r}, which the table lacks. {nearest(name, kinds)}"
        elif names.count(name) > 1:
            yield f"{names.count(name)} columns are named {name!r}. Rename all but one."
    # Any column can be read as text, so a category that was text asks for no type.
    for each in (each for each in model.columns if each.name in kinds and each.type != "text"):
        alike = [set(NUMERIC_KINDS), {"text", each.type}] if each.kind == "category" else _ALIKE_AS_NUMBERS
        if not any({each.type, kinds[each.name]} <= group for group in [*alike, {each.type}]):
            yield (
                f"The column {each.name!r} has the type {kinds[each.name]}, and the model was fitted on "
                f"{each.type}. Cast it with `derive`."
            )
    yield from id_problems(model, ids)


def id_problems(model: SavedModel, ids: Sequence[str]) -> Iterator[str]:
    own = {BEST, *(each.column for each in model.arms)}
    for name in (each for each in ids if each.lower() in own):
        yield f"The predictions have their own column {name.lower()!r}. Set `id` to a column of another name."
