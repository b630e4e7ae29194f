"""Arrow columns as numbers, labels, words and identities. The values are those that Spark would give."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survtmle_spark.numeric.arrays import Array, recoded
from survtmle_spark.table.labels import categorical, label_of, word_of
from survtmle_spark.table.plan import Measure, Plan
from survtmle_spark.table.source import Formula, bad_id
from survtmle_spark.table.totals import Inputs

OWN_KIND = b"survtmle.kind"  # in a field's metadata: what to call a column that Arrow cannot hold
_KINDS = {
    "u?int[0-9]+": "integer",
    "halffloat|float|double|decimal.*|null": "float",
    "bool": "boolean",
    "date.*": "date",
    "timestamp.*": "timestamp",
    "duration.*": "duration",
    "(large_)?string(_view)?": "text",
    "(large_|fixed_size_)?binary.*|extension<arrow.uuid>": "binary",
}
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6}
_UNSIGNED_LONG = pa.decimal128(20, 0)  # what Spark makes of a uint64, and hashes as one


def kind_of(field: pa.Field) -> str:
    if own := (field.metadata or {}).get(OWN_KIND):
        return own.decode()
    name = str(value_type(field.type))
    known = (kind for types, kind in _KINDS.items() if re.fullmatch(types, name))
    return next(known, re.split(r"[<\[]", name)[0])


def value_type(data_type: pa.DataType) -> pa.DataType:
    return data_type.value_type if pa.types.is_dictionary(data_type) else data_type


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The column as one array, without dictionary encoding."""
    if isinstance(column, pa.ChunkedArray):
        chunks = [plain(chunk) for chunk in column.chunks] or [pa.nulls(0, value_type(column.type))]
        return chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def decoded(table: pa.Table) -> pa.Table:
    return pa.Table.from_arrays([plain(column) for column in table.columns], table.column_names)


def as_double(column: pa.ChunkedArray) -> Array:
    """NaN where the value is missing. A date is days since 1970, a timestamp seconds, and a duration days."""
    values, per_unit = plain(column), 1
    is_duration = pa.types.is_duration(values.type)
    if is_duration or pa.types.is_timestamp(values.type):
        if values.type.unit == "ns":  # Spark keeps only microseconds
            values = values.cast(
                pa.duration("us") if is_duration else pa.timestamp("us", values.type.tz), safe=False
            )
        values, per_unit = values.cast(pa.int64()), _PER_SECOND[values.type.unit]
    elif pa.types.is_date(values.type):
        values = values.cast(pa.date32(), safe=False).cast(pa.int32())
    elif pa.types.is_decimal(values.type):
        values = values.cast(pa.string())  # Arrow's direct cast does not give the nearest double
    if not (pa.types.is_floating(values.type) or pa.types.is_integer(values.type)):  # numpy's cast is faster
        values = values.cast(pa.float64(), safe=False)
    numbers = np.asarray(values.to_numpy(zero_copy_only=False), dtype=float)
    numbers = numbers if per_unit == 1 else numbers / per_unit
    return numbers / 86_400 if is_duration else numbers


def as_number(column: pa.ChunkedArray) -> Array:
    """As `as_double`, but an infinite value counts as missing too."""
    values = as_double(column)
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, np.nan)


def as_codes(column: pa.ChunkedArray) -> tuple[Array, pa.Array]:
    """Each row's index into a list of values, −1 for a null, and that list."""
    encoded = column.chunk(0) if column.num_chunks == 1 else plain(column)
    if not pa.types.is_dictionary(encoded.type) or len(encoded.dictionary) > len(encoded):
        encoded = plain(encoded).dictionary_encode()
    indices = encoded.indices if encoded.indices.type == pa.int32() else encoded.indices.cast(pa.int64())
    return (indices.fill_null(-1) if indices.null_count else indices).to_numpy(), encoded.dictionary


def as_label(column: pa.ChunkedArray, kind: str) -> pd.Categorical:
    return categorical(*_labelled(column, kind))


def _labelled(column: pa.ChunkedArray, kind: str) -> tuple[Array, list[str | None]]:
    if kind in ("float", "timestamp", "duration"):
        codes, found = pd.factorize(as_number(column))
    else:
        codes, values = as_codes(column)
        found = values.to_pylist()
    return codes, [None if value is None else label_of(value, kind) for value in found]


def as_measure(column: pa.ChunkedArray, measure: Measure) -> Array | pd.Categorical:
    if not measure.is_text:
        return as_double(column) if measure.is_weight else as_number(column)
    codes, found = as_codes(column)
    words = (None if value is None else word_of(value) for value in found.to_pylist())
    return categorical(codes, (None if word in measure.missing_words else word for word in words))


def as_identity(column: pa.ChunkedArray, kind: str) -> Array | pa.Array:
    """The column in the form that is hashed. A null becomes 0, NaN or empty text, so check for it apart."""
    values = plain(column)
    if kind == "integer" and pa.types.is_integer(values.type):
        return (values.fill_null(0) if values.null_count else values).to_numpy().astype(np.int64, copy=False)
    if values.type == _UNSIGNED_LONG:
        return np.frombuffer(values.buffers()[1], np.int64, 2 * len(values), 16 * values.offset)[::2].copy()
    if pa.types.is_decimal(values.type):  # it may have more digits than a float holds
        return values.cast(pa.string()).fill_null("")
    if kind in ("text", "binary"):
        return getattr(values, "storage", values).cast(pa.large_binary()).fill_null(b"")
    return as_number(column)


def repeated(hashes: Array) -> Array:
    """The values that occur more than once."""
    ordered = np.sort(hashes)
    return np.unique(ordered[1:][ordered[1:] == ordered[:-1]])


def refuse_repeats(names: Sequence[str], suspects: Iterable[pa.Table]) -> None:
    """`suspects` hold the ids that share a hash. Among 10¹¹ rows a few distinct ones do, and those pass."""
    seen = set()
    for rows in suspects:
        for identity in zip(*(column.to_pylist() for column in rows.columns), strict=True):
            if identity in seen:
                raise bad_id(dict(zip(names, identity, strict=True)))
            seen.add(identity)


def missing_in(column: pa.ChunkedArray, kind: str) -> Array:
    """The positions of the missing values."""
    if kind == "float":
        values = plain(column)  # float32 is tested as it is, which saves a copy
        finite = np.isfinite(
            values.to_numpy(False) if pa.types.is_floating(values.type) else as_double(column)
        )
        return np.flatnonzero(() if finite.all() else ~finite)
    has_nulls = column.null_count or any(
        pa.types.is_dictionary(chunk.type) and chunk.dictionary.null_count for chunk in column.chunks
    )
    return np.flatnonzero(pc.is_null(plain(column)).to_numpy(False) if has_nulls else ())


def gaps_in(plan: Plan, table: pa.Table, names: Iterable[str]) -> dict[str, Array]:
    """The positions of each column's missing values, as the plan reads that column."""
    special = {each.name: each for each in plan.measures if each.is_text or each.is_weight}
    return {
        name: np.flatnonzero(pd.isna(as_measure(table[name], special[name])))
        if name in special
        else missing_in(table[name], plan.kinds[name])
        for name in names
    }


def frame_of(plan: Plan, table: pa.Table) -> pd.DataFrame:
    """The columns that the plan uses, in the form of `Drawn.frame`."""
    measures = {each.name: each for each in plan.measures}

    def read(name: str) -> Array | pd.Categorical:
        if name in measures:
            return as_measure(table[name], measures[name])
        return as_label(table[name], plan.kinds[name]) if name in plan.labels else as_number(table[name])

    return pd.DataFrame({name: read(name) for name in plan.used}, index=pd.RangeIndex(len(table)), copy=False)


def inputs_of(plan: Plan, table: pa.Table, formula: Formula) -> Inputs:
    """What a formula reads, from eligible rows. It avoids pandas, which is slow on many small batches."""
    columns = {
        name: (as_double if name in plan.required else as_number)(table[name]) for name in plan.numeric
    }
    columns |= {each.name: as_measure(table[each.name], each) for each in plan.measures if each.is_text}
    return columns, {
        name: recoded(*_labelled(table[name], plan.kinds[name]), levels)
        for name, levels in formula.levels.items()
    }
