"""An effect model as JSON text, and the checks that such a text must pass to be used."""

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict, is_dataclass
from types import UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints

from survtmle_spark.analyses.saved_model import (
    CategoryColumn,
    ColumnAxis,
    CycleAxis,
    NumberColumn,
    SavedModel,
    StepsAxis,
)
from survtmle_spark.learners.lookups import STEPS

FORMAT_KEY, _VERSION = "survtmle_effect_model", 1


def model_text(model: SavedModel) -> str:
    """It has a line for each field, so the short ones can be read and compared."""
    fields = ({FORMAT_KEY: _VERSION} | asdict(model)).items()
    return "{" + ",\n".join(f'"{key}": {json.dumps(each, allow_nan=False)}' for key, each in fields) + "}\n"


def read_model(text: bytes) -> SavedModel:
    """Raises a ValueError that says what is wrong."""
    try:
        found = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not JSON, or is cut short ({error})") from None
    if not isinstance(found, dict) or FORMAT_KEY not in found:
        raise ValueError(f"it has no key {FORMAT_KEY!r}")
    if (version := found[FORMAT_KEY]) != _VERSION:
        raise ValueError(f"its format is {version!r}, which needs a newer survtmle-spark than this")
    model: SavedModel = _built(SavedModel, found, "model")
    for fault in _faults(model):
        raise ValueError(fault)
    return model


def _built(kind: Any, value: Any, where: str) -> Any:
    """The JSON value as this type. Of several dataclasses, the key `kind` says which is meant."""
    if get_origin(kind) is list and isinstance(value, list):
        return [_built(get_args(kind)[0], each, f"{where}[{at}]") for at, each in enumerate(value)]
    for option in get_args(kind) if isinstance(kind, UnionType) else [kind]:
        if isinstance(option, type) and is_dataclass(option) and isinstance(value, dict):
            hints = get_type_hints(option)
            if "kind" not in hints or value.get("kind") in get_args(hints["kind"]):
                return option(
                    *(_built(hint, value.get(key), f"{where}.{key}") for key, hint in hints.items())
                )
        elif option is float and type(value) in (int, float) and abs(value) <= sys.float_info.max:
            return float(value)
        elif get_origin(option) is Literal or (option is not float and type(value) is option):
            return value
    raise ValueError(f"{where} is missing or of the wrong type")


def _faults(model: SavedModel) -> Iterator[str]:
    """Parts that are sound alone, and do not fit together."""
    columns, sizes = {each.name: each for each in model.columns}, {}
    for at, axis in enumerate(model.axes):
        if axis.kind != "sum":
            sizes[at] = _size(axis, columns.get(axis.column))
    sums = [(each.of, sizes) for each in model.axes if each.kind == "sum"]
    sums += [(each.effect, dict.fromkeys(range(len(model.axes)), STEPS) | sizes) for each in model.arms]
    yield from (f"axis {at} does not suit its column" for at, size in sizes.items() if size < 1)
    for total, known in sums:
        for term in total.terms:
            if not term or any(len(each.values) != known.get(each.axis) for each in term):
                yield "a term does not have one value for each position of its axes"
    if not model.arms or len({each.column for each in model.arms} - {"best"}) < len(model.arms):
        yield "it needs arms, each with a column of its own"
    if any(type(each.level) is not type(model.reference) for each in model.arms):
        yield "its levels are of several types"


def _size(axis: ColumnAxis | StepsAxis | CycleAxis, column: NumberColumn | CategoryColumn | None) -> int:
    """The number of positions, or 0 if the axis cannot be worked out."""
    if column is None or (axis.kind == "category") != (column.kind == "category"):
        return 0
    if column.kind == "category":
        return len(column.categories) * (len(set(column.categories)) == len(column.categories))
    if axis.kind == "steps":
        return STEPS * (axis.low < axis.high and axis.unit >= 0)
    return axis.size * (axis.step > 0) if axis.kind == "cycle" else 2
