"""A Spark table's columns as numbers, keys and words, and each row's uniform number U.

The columns are renamed by position at the start, so no name of the user's is ever quoted or shadowed.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from survtmle_spark.engines.spark.collation import as_bytes, collation_of, folded, respelled
from survtmle_spark.engines.spark.ops import SparkOps, any_of, null_for_nan
from survtmle_spark.engines.spark.plans import placed_in_files
from survtmle_spark.numeric.ops import balanced, balanced_sum
from survtmle_spark.table.labels import PADDING
from survtmle_spark.table.plan import Measure, Plan

_UNSIGNED_LONG = T.DecimalType(20, 0)  # what Spark makes of Parquet's uint64
_KINDS = (
    (T.IntegralType, "integer"),
    ((T.FractionalType, T.NullType), "float"),
    (T.BooleanType, "boolean"),
    (T.DateType, "date"),
    ((T.TimestampType, T.TimestampNTZType), "timestamp"),
    (T.DayTimeIntervalType, "duration"),
    ((T.StringType, T.CharType, T.VarcharType), "text"),
    (T.BinaryType, "binary"),
)


def kind_of(data_type: T.DataType) -> str:
    return next((kind for types, kind in _KINDS if isinstance(data_type, types)), data_type.typeName())


@dataclass(frozen=True)
class SparkTable:
    frame: DataFrame  # its columns are c0, c1, ..., and each row's `place`
    fields: tuple[T.StructField, ...]  # under the user's names
    positions: dict[str, int]
    placed_in_files: bool  # whether a row's file and place in it are known
    # The collated columns that have a copy, k0, k1, ..., with one spelling for each value.
    spelled: frozenset[str] = frozenset()

    def raw(self, name: str) -> Column:
        return as_bytes(self.alias(name)) if self.collation(name) else F.col(self.alias(name))

    def alias(self, name: str) -> str:
        return f"c{self.positions[name]}"

    def collation(self, name: str) -> str | None:
        return collation_of(self.type_of(name))

    def type_of(self, name: str) -> T.DataType:
        return self.fields[self.positions[name]].dataType

    def number(self, name: str) -> Column:
        """Null where the value is missing or not finite."""
        column = self.double(name)
        return finite(column) if self._is_float(name) else column

    def double(self, name: str) -> Column:
        """A date is days since 1970, and a timestamp seconds. A duration is days."""
        column, data_type = self.raw(name), self.type_of(name)
        if isinstance(data_type, T.DateType):
            column = F.unix_date(column)
        elif isinstance(data_type, T.TimestampNTZType):  # read as UTC, whatever the session's time zone
            column = F.expr(
                f"timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', {self.alias(name)})"
            )
            return column / 1e6
        elif isinstance(data_type, T.DayTimeIntervalType):  # a cast counts the interval's last field
            return column.cast("interval day to second").cast("decimal(20, 6)").cast("double") / 86_400
        return column.cast("double")

    def key(self, name: str) -> Column:
        """A category's value in its own type. The driver makes the label, which saves a cast on every row."""
        if name in self.spelled:
            return F.col(f"k{self.positions[name]}")
        kind = kind_of(self.type_of(name))
        return self.number(name) + 0.0 if kind in ("float", "timestamp", "duration") else self.raw(name)

    def measure(self, measure: Measure) -> Column:
        if measure.is_weight:
            return null_for_nan(self.double(measure.name))
        if not measure.is_text:
            return self.number(measure.name)
        word = F.lower(F.btrim(self.raw(measure.name), F.lit(PADDING)))
        return F.when(~word.isin(list(measure.missing_words)), word)

    def used(self, plan: Plan) -> dict[str, Column]:
        """The columns that `plan.used` names, in that order."""
        columns = {name: self.number(name) for name in plan.numeric}
        columns |= {name: self.key(name) for name in plan.labels}
        return columns | {each.name: self.measure(each) for each in plan.measures}

    def may_lack(self, plan: Plan, names: Collection[str]) -> Column:
        """True on every row that lacks one of these, and hardly any other. One sum tests all the floats."""
        words = {each.name: self.measure(each) for each in plan.measures if each.is_text}
        floats = [self.double(name) for name in names if self._is_float(name)]
        others = [words.get(name, self.raw(name)) for name in names if not self._is_float(name)]
        tests = [each.isNull() for each in others]
        if floats:
            tests.append(F.coalesce(F.abs(balanced_sum(floats)), F.lit(math.inf)) >= math.inf)
        return any_of(tests)

    def having(self, plan: Plan, names: Collection[str]) -> DataFrame:
        """The rows that lack none of these, by tests from which Spark can tell that none is null."""
        special = {each.name: self.measure(each) for each in plan.measures if each.is_text or each.is_weight}
        tests = [
            F.abs(self.raw(name)) < math.inf
            if self._is_float(name) and name not in special
            else special.get(name, self.raw(name)).isNotNull()
            for name in names
        ]
        return self.frame.where(balanced(operator.and_, tests)) if tests else self.frame

    def cell_keys(self, plan: Plan) -> list[Column]:
        """The strata's keys, then the keyed measures'."""
        ops = SparkOps(self.frame)
        keys = [
            plan.band(name, self.number(name), ops) if name in plan.cuts else self.key(name)
            for name in plan.strata
        ]
        for each in plan.keyed_measures:
            value = self.measure(each)  # an int key is cheaper to group by than a double
            keys.append(value if each.is_text else plan.measure_key(each, value, ops).cast("int"))
        return keys

    def uniform(self, plan: Plan) -> Column:
        """U in (0, 1), the same for a row in any partition and on a retry. The embedded engine matches it."""
        if plan.id:
            hashed = _seeded_hash(plan, [self._identity(name) for name in plan.id])
        elif self.placed_in_files:
            hashed = _seeded_hash(plan, [F.col("_metadata.file_path"), F.col("_metadata.row_index")])
        else:
            hashed = _seeded_hash(plan, [F.col("place")])
        return (F.shiftrightunsigned(hashed, 12) + 0.5) * 2.0**-52

    def hash_of(self, plan: Plan, cluster: Sequence[str]) -> Column:
        """A hash of a cluster's columns, made as that of the `id` is."""
        parts = [
            folded(self.raw(name), collation, name)
            if (collation := self.collation(name))
            else self._identity(name)
            for name in cluster
        ]
        return _seeded_hash(plan, parts)

    def id_value(self, name: str) -> Column:
        """The value to show in an error message, with null in place of NaN."""
        return self.number(name) if self._is_float(name) else self.raw(name)

    def with_spelling(self, name: str, changes: pa.Table) -> SparkTable:
        frame = respelled(self.frame, self.alias(name), changes, f"k{self.positions[name]}")
        return replace(self, frame=frame, spelled=self.spelled | {name})

    def _is_float(self, name: str) -> bool:
        return isinstance(self.type_of(name), T.FloatType | T.DoubleType)

    def _identity(self, name: str) -> Column:
        """The column in the widest type of its kind, because equal values of two types hash differently."""
        data_type = self.type_of(name)
        if data_type == _UNSIGNED_LONG:
            return _as_signed(self.raw(name))
        if isinstance(data_type, T.DecimalType):
            return self.raw(name).cast("string")
        if (kind := kind_of(data_type)) == "integer":
            return self.raw(name).cast("long")
        return self.raw(name) if kind in ("text", "binary") else self.number(name)


def finite(column: Column) -> Column:
    """NaN sorts above infinity, so this one comparison turns both into null."""
    return F.when(F.abs(column) < float("inf"), column)


def _seeded_hash(plan: Plan, parts: Sequence[Column]) -> Column:
    return F.xxhash64(F.lit(plan.seed).cast("long"), *parts)


def _as_signed(unsigned: Column) -> Column:
    """The long that has the same 64 bits. Decimal arithmetic is slow, so values that fit are just cast."""
    half, whole = F.lit(Decimal(2**63)), F.lit(Decimal(2**64))
    wrapped = F.pmod(unsigned + half, whole) - half
    return F.when((unsigned < half) & (unsigned >= 0), unsigned.cast("long")).otherwise(wrapped.cast("long"))


def cell_id(keys: list[Column]) -> Column:
    """`xxhash64` skips nulls, so each key comes with a flag that says whether it is one."""
    return F.xxhash64(F.lit(0), *(part for key in keys for part in (key.isNull(), key)))


def open_table(frame: DataFrame) -> SparkTable:
    fields = tuple(frame.schema.fields)
    # Numbered before the renaming, so that Spark pushes the draw's filter below it (see `opaque`).
    numbered = frame.select("*", F.monotonically_increasing_id())
    frame = numbered.toDF(*(f"c{index}" for index in range(len(fields))), "place")
    positions = {each.name: index for index, each in enumerate(fields)}
    return SparkTable(frame, fields, positions, placed_in_files(frame))
