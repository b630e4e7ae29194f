"""The core's per-row operations on Spark columns. Null stands for missing.

Spark writes a whole stage as one Java method, and the JVM does not compile a method of over 8,000 bytes.
But an expression that occurs twice gets a method of its own, and so does a projection that reads each of
its inputs twice. Hence the `x & x`, `(x + x) / 2` and `coalesce(x, x)` here, which change no value.
"""

import json
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import Values, balanced, balanced_sum

_PARTS_IN_A_METHOD = 8


def literal_array(values: Sequence[Any], element: str) -> Column:
    """One call to the JVM however long the list is. The values travel as data, never as SQL."""
    return F.from_json(F.lit(json.dumps(list(values))), f"array<{element}>")


def any_of(conditions: Sequence[Column]) -> Column:
    return balanced(operator.or_, conditions) if conditions else F.lit(False)


def null_for_nan(values: Column) -> Column:
    return F.nanvl(values, F.lit(None).cast("double"))


def opaque(values: Column) -> Column:
    """The same values, in a form that Spark treats as nondeterministic, and so does not optimise.

    It pushes no filter past such a column, and infers no constraints for it. Otherwise a test of k
    columns, such as a user's `dropna`, is copied 2ᵏ times when they are renamed, and planning never ends.
    """
    return F.when(F.spark_partition_id() >= 0, values)


class SparkOps:
    """`settle` adds columns to `frame`, so select a formula's results from `frame` after evaluating it."""

    def __init__(self, frame: DataFrame) -> None:
        self.frame = frame
        self._columns: list[str] = []

    def where(self, condition: Values, then: Values, otherwise: Values) -> Values:
        return F.when(F.lit(condition), then).otherwise(otherwise)

    def is_missing(self, values: Values) -> Values:
        return values.isNull()

    def fill(self, values: Values, default: float) -> Values:
        return F.coalesce(values, F.lit(default))

    def constant(self, value: float, like: Values) -> Values:
        return F.lit(float(value))

    def clip(self, values: Values, low: float, high: float) -> Values:
        """A missing value stays missing, whereas `greatest` alone would skip a null, and `least` a NaN."""
        above = F.greatest(self.fill(F.lit(values), math.nan), F.lit(float(low)))
        return null_for_nan(-F.greatest(-above, F.lit(-float(high))))

    def pick(self, index: Values, table: Array) -> Values:
        return literal_array(np.asarray(table, float).tolist(), "double")[index]

    def add_up(self, parts: Iterable[Values]) -> Values:
        parts = list(parts)
        if len(parts) <= 2:
            return balanced_sum(parts)
        runs = (
            parts[start : start + _PARTS_IN_A_METHOD] for start in range(0, len(parts), _PARTS_IN_A_METHOD)
        )
        return balanced_sum([(each + each) * 0.5 for each in map(balanced_sum, runs)])

    def call(self, function: str, values: Values) -> Values:
        call: Callable[[Column], Column] = getattr(F, function)
        return call(F.lit(values)).cast("double")

    def index(self, values: Values, size: int) -> Values:
        index = F.least(F.greatest(F.lit(values), F.lit(0.0)), F.lit(size - 1.0)).cast("int")
        return index.bitwiseAND(index)

    def recode(self, words: Values, codes: Mapping[str, float], otherwise: float) -> Values:
        recoded = F.when(words.isNull(), F.lit(None).cast("double"))
        for word, code in codes.items():
            recoded = recoded.when(words == word, float(code))
        return recoded.otherwise(float(otherwise))

    def settle(self, named: Mapping[str, Values]) -> dict[str, Values]:
        if not named:
            return {}
        self._columns = self._columns or self.frame.columns
        aliases = {name: f"x{len(self._columns) + index}" for index, name in enumerate(named)}
        kept = [F.expr(f"coalesce({each}, {each}) AS {each}") for each in self._columns]
        self.frame = self.frame.select(
            *kept, *(F.lit(named[name]).alias(alias) for name, alias in aliases.items())
        )
        self._columns = [*self._columns, *aliases.values()]
        return {name: F.col(alias) for name, alias in aliases.items()}
