"""Finishing what `Source.each_row` gives, which is a Spark DataFrame or an iterator of Arrow tables."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from survtmle_spark.io.locations import quoted
from survtmle_spark.io.spark.errors import user_errors


def decoded_rows(rows: Any, numbers: Collection[str], coded: Mapping[str, Sequence[Any]]) -> Any:
    """NaN becomes null in `numbers`, and each `coded` column's codes become the values that they index."""
    if hasattr(rows, "sparkSession"):
        from pyspark.sql import functions as F

        columns = {name: F.nanvl(quoted(name), F.lit(None).cast("double")) for name in numbers}
        for name, values in coded.items():
            listed = F.array(
                *(F.lit(each).cast("long") if type(each) is int else F.lit(each) for each in values)
            )
            columns[name] = F.get(listed, columns[name].cast("int"))
        return rows.withColumns(columns)

    def decoded(batch: pa.Table) -> pa.Table:
        columns = dict(zip(batch.column_names, batch.columns, strict=True))
        columns |= {name: pa.array(batch[name].to_numpy(), from_pandas=True) for name in numbers}
        columns |= {
            name: pa.array(each).take(columns[name].cast("int32", safe=False)) for name, each in coded.items()
        }
        return pa.table(columns)

    return map(decoded, rows)


def tallied_rows(rows: Any, flags: Sequence[str], review: Callable[[Mapping[str, float]], None]) -> Any:
    """The rows without these columns, whose sums go to `review` before the rows can be read to their end."""
    if hasattr(rows, "sparkSession"):
        from pyspark.sql import functions as F

        with user_errors("scoring the table"):
            sums = rows.agg(*(F.sum(quoted(each)) for each in flags)).first()
        review({name: each or 0 for name, each in zip(flags, sums, strict=True)})
        return rows.drop(*flags)

    def batches() -> Iterator[pa.Table]:
        sums = dict.fromkeys(flags, 0.0)
        for batch in rows:
            sums = {name: each + batch[name].to_numpy().sum() for name, each in sums.items()}
            yield batch.drop(list(flags))
        review(sums)

    return batches()
