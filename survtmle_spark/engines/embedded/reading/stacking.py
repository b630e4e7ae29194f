"""Several files as one table, though they differ in their columns and types."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import pyarrow as pa

from survtmle_spark.engines.embedded.columns import value_type
from survtmle_spark.engines.embedded.scan import Piece, Scan
from survtmle_spark.errors import DataError
from survtmle_spark.io.usage import fold

_PLAINER = {"string_view": pa.large_string(), "binary_view": pa.large_binary(), "halffloat": pa.float32()}


@dataclass(frozen=True)
class Layer:
    name: str  # for messages
    scan: Scan
    constants: Mapping[str, pa.Scalar] = field(default_factory=dict)  # its partition's values


def partition_at(partitions: pa.Table, file: int) -> dict[str, pa.Scalar]:
    return {name: partitions[name][file] for name in partitions.column_names}


@dataclass(frozen=True)
class Stack:
    """A column that a file lacks is missing on its rows."""

    layers: Sequence[Layer]
    schema: pa.Schema
    faults: Mapping[str, str] = field(default_factory=dict)  # why a column cannot be read

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        for name in self.faults.keys() & set(names):
            raise DataError(self.faults[name])
        for layer in self.layers:
            own = _spellings(layer.scan.schema.names, self._names)
            read = [own[name] for name in names if name in own and name not in layer.constants]
            for piece in layer.scan.pieces(read or layer.scan.schema.names[:1]):
                yield partial(self._read, layer, piece, {name: own.get(name) for name in names})

    @cached_property
    def _names(self) -> dict[str, str]:
        return {name: fold(name) for name in self.schema.names}

    def _read(self, layer: Layer, piece: Piece, names: Mapping[str, str | None]) -> pa.Table:
        table, columns = piece(), {}
        for name, own in names.items():
            wanted = value_type(self.schema.field(name).type)
            try:
                if name in layer.constants:
                    columns[name] = pa.repeat(layer.constants[name], len(table)).cast(wanted)
                else:
                    columns[name] = (
                        pa.nulls(len(table), wanted) if own is None else recast(table[own], wanted)
                    )
            except pa.ArrowException as error:
                raise DataError(
                    f"Column {name!r} of {layer.name} cannot be read as {wanted}: {error}"
                ) from None
        return pa.table(columns)


def stacked(layers: Sequence[Layer], *, mixed_as_text: bool = False) -> Stack:
    types: dict[str, pa.DataType] = {}
    folded: dict[str, str] = {}
    first_in, faults = {}, {}
    constants = {name: each.type for name, each in layers[0].constants.items()}
    for at, layer in enumerate(layers):
        schema = layer.scan.schema
        if at and schema.equals(layers[at - 1].scan.schema):
            continue
        known = {own: name for name, own in _spellings(schema.names, folded).items()}
        for name, count in Counter(schema.names).items():
            if count > 1:
                faults[name] = f"{count} columns of {layer.name} are named {name!r}. Rename all but one."
        for each in schema:
            name, own = known.get(each.name, each.name), plainer(each.type)
            folded[name], earlier = fold(name), types.get(name, pa.null())
            if earlier == pa.null():
                types[name], first_in[name] = own, layer.name
            elif (common := _common(earlier, own)) is not None or mixed_as_text:
                types[name] = pa.large_string() if common is None else common
            elif name not in constants:
                faults[name] = (
                    f"Column {name!r} is {earlier} in {first_in[name]}, but {own} in {layer.name}. "
                    "Write the files with one type."
                )
    return Stack(layers, pa.schema(types | constants), faults)


def plainer(data_type: pa.DataType) -> pa.DataType:
    """Many of Arrow's functions lack its newer types."""
    if pa.types.is_dictionary(data_type):
        return pa.dictionary(data_type.index_type, plainer(data_type.value_type), data_type.ordered)
    return _PLAINER.get(str(data_type), data_type)


def recast(column: pa.ChunkedArray, wanted: pa.DataType) -> pa.ChunkedArray:
    """Its values take this type. A dictionary stays one."""
    if value_type(column.type) == wanted:
        return column
    if pa.types.is_dictionary(column.type):
        return column.cast(pa.dictionary(column.type.index_type, wanted, column.type.ordered))
    # Nanoseconds are cut off, and a whole number among floats is rounded, as they are on Spark.
    return column.cast(wanted, safe=not (pa.types.is_timestamp(wanted) or pa.types.is_floating(wanted)))


def _spellings(own: Sequence[str], known: Mapping[str, str]) -> dict[str, str]:
    """A file's own name for each known column that it has. As in Spark, case does not matter."""
    exact = set(own)
    others = {fold(name): name for name in own if name not in known}
    found = {name: name if name in exact else others.get(folded) for name, folded in known.items()}
    return {name: spelling for name, spelling in found.items() if spelling is not None}


def _common(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    if first == second:
        return first
    values = [value_type(first), value_type(second)]
    if all(pa.types.is_timestamp(each) or pa.types.is_date(each) for each in values):
        zones = {getattr(each, "tz", None) for each in values}
        common = pa.timestamp("us", zones.pop() if len(zones) == 1 else "UTC")
    else:
        try:
            schemas = [pa.schema({"": each}) for each in values]
            common = pa.unify_schemas(schemas, promote_options="permissive").types[0]
        except pa.ArrowException:
            return None
    categories = [each for each in (first, second) if pa.types.is_dictionary(each)]
    return (
        pa.dictionary(pa.int32(), common, all(each.ordered for each in categories)) if categories else common
    )
