"""Several files as one table, even if they differ in their columns and types."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import pyarrow as pa
import pyarrow.compute as pc

from survtmle_spark.engines.arrow import value_type
from survtmle_spark.engines.embedded.scan import Piece, Scan
from survtmle_spark.errors import DataError
from survtmle_spark.io.files import InputFiles
from survtmle_spark.io.usage import fold

_REPLACED = {"string_view": pa.large_string(), "binary_view": pa.large_binary(), "halffloat": pa.float32()}


@dataclass(frozen=True)
class Fragment:
    """One file, or one block of a text file."""

    name: str  # for messages
    scan: Scan
    constants: Mapping[str, pa.Scalar] = field(default_factory=dict)  # its partition's values


def fragment_of(source: InputFiles, file: int, scan: Scan) -> Fragment:
    values = {name: source.partitions[name][file] for name in source.partitions.column_names}
    return Fragment(str(source.files[file].location), scan, values)


@dataclass(frozen=True)
class Stack:
    """The fragments' rows in order. A column that a fragment lacks is missing on its rows."""

    fragments: Sequence[Fragment]
    schema: pa.Schema
    faults: Mapping[str, str] = field(default_factory=dict)  # why a column cannot be read

    def pieces(self, names: Sequence[str]) -> Iterator[Piece]:
        for name in self.faults.keys() & set(names):
            raise DataError(self.faults[name])
        for fragment in self.fragments:
            own = _spellings(fragment.scan.schema.names, self._names)
            read = [own[name] for name in names if name in own and name not in fragment.constants]
            for piece in fragment.scan.pieces(read or fragment.scan.schema.names[:1]):
                yield partial(self._read, fragment, piece, {name: own.get(name) for name in names})

    @cached_property
    def _names(self) -> dict[str, str]:
        return {name: fold(name) for name in self.schema.names}

    def _read(self, fragment: Fragment, piece: Piece, names: Mapping[str, str | None]) -> pa.Table:
        table, columns = piece(), {}
        for name, own in names.items():
            wanted = value_type(self.schema.field(name).type)
            try:
                if name in fragment.constants:
                    columns[name] = pa.repeat(fragment.constants[name], len(table)).cast(wanted)
                elif own is None:
                    columns[name] = pa.nulls(len(table), wanted)
                else:
                    columns[name] = recast(table[own], wanted)
            except pa.ArrowException as error:
                raise DataError(
                    f"Column {name!r} of {fragment.name} cannot be read as {wanted}: {error}"
                ) from None
        return pa.table(columns)


def stacked(fragments: Sequence[Fragment], *, mixed_as_text: bool = False) -> Stack:
    types: dict[str, pa.DataType] = {}
    folded: dict[str, str] = {}
    first_in, faults = {}, {}
    constants = {name: each.type for name, each in fragments[0].constants.items()}
    for at, fragment in enumerate(fragments):
        schema = fragment.scan.schema
        if at and schema.equals(fragments[at - 1].scan.schema):
            continue
        known = {own: name for name, own in _spellings(schema.names, folded).items()}
        for name, count in Counter(schema.names).items():
            if count > 1:
                faults[name] = f"{count} columns of {fragment.name} are named {name!r}. Rename all but one."
        for each in schema:
            name, own = known.get(each.name, each.name), supported(each.type)
            folded[name], earlier = fold(name), types.get(name, pa.null())
            if earlier == pa.null():
                types[name], first_in[name] = own, fragment.name
            elif (common := _common(earlier, own)) is not None or mixed_as_text:
                types[name] = pa.large_string() if common is None else common
            elif name not in constants:
                faults[name] = (
                    f"Column {name!r} is {earlier} in {first_in[name]}, but {own} in {fragment.name}. "
                    "Write the files with one type."
                )
    return Stack(fragments, pa.schema(types | constants), faults)


def supported(data_type: pa.DataType) -> pa.DataType:
    """The nearest type that Arrow's compute functions support, since many lack its newer types."""
    if pa.types.is_dictionary(data_type):
        return pa.dictionary(data_type.index_type, supported(data_type.value_type), data_type.ordered)
    if pa.types.is_run_end_encoded(data_type):
        return supported(data_type.value_type)
    if pa.types.is_nested(data_type) and re.search("(string|binary)_view", str(data_type)):
        inner = [data_type.field(at) for at in range(data_type.num_fields)]
        inner = [each.with_type(supported(each.type)) for each in inner]
        if pa.types.is_map(data_type):
            return pa.map_(*inner[0].type)
        return pa.struct(inner) if pa.types.is_struct(data_type) else pa.large_list(inner[0])
    return _REPLACED.get(str(data_type), data_type)


def with_supported_type(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return recast(column, value_type(supported(column.type)))


def recast(column: pa.ChunkedArray, wanted: pa.DataType) -> pa.ChunkedArray:
    """Cast the column's values, and keep it dictionary-encoded if it is."""
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if value_type(column.type) == wanted:
        return column
    if pa.types.is_dictionary(column.type):
        return column.cast(pa.dictionary(column.type.index_type, wanted, column.type.ordered))
    # Nanoseconds are cut off, and a whole number among floats is rounded, as they are on Spark.
    may_round = pa.types.is_timestamp(wanted) or pa.types.is_duration(wanted) or pa.types.is_floating(wanted)
    return column.cast(wanted, safe=not may_round)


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
    orders = [each.ordered for each in (first, second) if pa.types.is_dictionary(each)]
    return pa.dictionary(pa.int32(), common, all(orders)) if orders else common
