"""Inferring the types of text columns in Spark: one pass counts the kinds of fields, and casts follow."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from survtmle_spark.io.formats import field_kinds
from survtmle_spark.io.formats.column_types import ColumnType, Profile, profile_of
from survtmle_spark.io.formats.field_kinds import GROUP_MARKS, MINUS, PADDING, Kind, Rewrites
from survtmle_spark.io.usage import Usage

_MOST_RECOMPOSED = 1000


@dataclass(frozen=True)
class SparkText:
    """A column of a DataFrame as a `TextColumn`."""

    rows: DataFrame
    field: Column

    def counts(self) -> Counter[Kind]:
        found = self._values().groupBy(kind_of("field")).count().collect()
        return Counter({Kind(kind): count for kind, count in found})

    def distinct(self, kinds: Collection[Kind], most: int) -> list[str]:
        values = self._values().where(kind_of("field").isin([kind.value for kind in kinds]))
        return [row[0] for row in values.distinct().limit(most).collect()]

    def rewritten(self, rewrites: Rewrites) -> "SparkText":
        return SparkText(self.rows, _rewritten(self.field, rewrites))

    def _values(self) -> DataFrame:
        # Behind an explode, the optimiser does not copy the field into each branch of the test.
        return self.rows.select(F.explode(F.array(self.field)).alias("field"))


def trimmed(field: Column) -> Column:
    return F.btrim(field, F.lit(PADDING))


def profile_columns(
    rows: DataFrame, fields: Mapping[str, Column], usage: Usage, status: Column, counted: Column, small: bool
) -> tuple[list[Profile], Counter[str]]:
    """Count the fields of the `counted` rows by column and kind, and all rows by `status`.

    In a `small` input each distinct field is examined once. In a large one that would shuffle the table.
    """
    # Exploding keeps the plan small for hundreds of columns. The status takes position 0.
    values = F.when(counted, F.array(status, *fields.values())).otherwise(F.array(status))
    long = rows.select(F.posexplode(values).alias("position", "field"))
    long = long.groupBy("position", "field").count() if small else long.withColumn("count", F.lit(1))
    is_status = F.col("position") == 0
    groups = long.select(
        "position", F.when(is_status, F.col("field")), F.when(~is_status, kind_of("field")), "count"
    ).toDF("position", "status", "kind", "count")
    counts: defaultdict[int, Counter[Kind]] = defaultdict(Counter)
    statuses: Counter[str] = Counter()
    for position, label, kind, count in groups.groupBy("position", "status", "kind").sum("count").collect():
        if position == 0:
            statuses[label] = count
        else:
            counts[position][Kind(kind)] = count
    data = rows.where(counted)
    profiles = [
        profile_of(name, counts[position], SparkText(data, field), usage)
        for position, (name, field) in enumerate(fields.items(), start=1)
    ]
    return profiles, statuses


def cast(profile: Profile, kind: ColumnType) -> Column:
    assert isinstance(profile.column, SparkText)
    field = profile.column.field
    absent = field == ""
    if profile.counts[Kind.MISSING] and not kind.keeps_missing_words:
        absent |= _matches(field, field_kinds.WITHOUT_DIGITS[Kind.MISSING])
    value = _rewritten(field, kind.rewrites)
    if kind.sql == "double":
        thousands, mark = (".", ",") if kind.decimal == "," else (",", ".")
        value = F.translate(value, MINUS + mark + thousands + GROUP_MARKS, "-.")
    elif Kind.DECOMPOSED in profile.kinds:
        value = _recomposed(profile.column)
    # Every field of data is known to cast, but the optimiser may try a header's before it is filtered out.
    cast_to = value.try_cast if hasattr(type(value), "try_cast") else value.cast
    return F.when(~absent, cast_to(kind.sql))


def kind_of(name: str) -> Column:
    """The Kind of each field of a trimmed text column. `name` is ours, never the user's."""
    field = F.col(name)
    casts = {
        kind: _matches(field, pattern) & F.expr(f"try_cast({name} AS {to})").isNotNull()
        for kind, (pattern, to) in field_kinds.CASTING.items()
    }
    with_digits = casts | {kind: _matches(field, each) for kind, each in field_kinds.WITH_DIGITS.items()}
    without_digits = {kind: _matches(field, each) for kind, each in field_kinds.WITHOUT_DIGITS.items()}
    word = _first({kind: field.rlike(each) for kind, each in field_kinds.WITHIN_WORDS.items()})
    return F.coalesce(
        F.when(field.isNull() | (field == ""), Kind.EMPTY.value)
        .when(field.rlike("[0-9]"), _first(with_digits))
        .otherwise(_first(without_digits)),
        word,
        F.lit(Kind.WORD.value),
    )


def _first(tests: Mapping[Kind, Column]) -> Column:
    (kind, test), *others = tests.items()
    found = F.when(test, kind.value)
    for kind, test in others:
        found = found.when(test, kind.value)
    return found


def _matches(field: Column, pattern: str) -> Column:
    return field.rlike(rf"\A(?:{pattern})\z")


def _rewritten(field: Column, rewrites: Rewrites) -> Column:
    for pattern, replacement in rewrites:
        field = F.regexp_replace(field, pattern, replacement.replace("\\", "$"))
    return field


def _recomposed(column: SparkText) -> Column:
    """An accent can be stored in two ways, which must not make two categories. Spark cannot normalise."""
    values = column.distinct([Kind.DECOMPOSED], _MOST_RECOMPOSED)
    pairs = [F.lit(text) for value in values for text in (value, unicodedata.normalize("NFC", value))]
    if not values or len(values) == _MOST_RECOMPOSED:  # free text, not categories
        return column.field
    return F.coalesce(F.try_element_at(F.create_map(*pairs), column.field), column.field)
