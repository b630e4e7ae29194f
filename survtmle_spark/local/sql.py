"""`derive` and `where` on a pandas DataFrame: Spark SQL, translated by sqlglot and run by DuckDB."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from survtmle_spark.errors import DataError, nearest


def derive_and_filter(
    frame: pd.DataFrame, derive: Sequence[tuple[str, str]], where: str | None
) -> pd.DataFrame:
    for name, expression in derive:
        values = _evaluate(frame, expression, f"`derive` {name}")
        frame = frame.copy(deep=False).drop(columns=name, errors="ignore")
        frame.insert(len(frame.columns), name, values.array)
    if where:
        keep = _evaluate(frame, where, "`where`")
        if pd.api.types.infer_dtype(keep, skipna=True) not in ("boolean", "empty"):
            raise DataError(f"`where` must be a condition, true or false on each row, and {where!r} is not.")
        frame = frame[keep.astype("boolean").to_numpy(bool, na_value=False)]
    return frame


def _evaluate(frame: pd.DataFrame, expression: str, setting: str) -> pd.Series:
    import duckdb
    import pyarrow as pa
    import sqlglot
    from sqlglot import exp

    by_folded = {str(name).casefold(): name for name in frame.columns}
    try:
        tree = sqlglot.condition(expression, dialect="spark")
        if tree.find(exp.Query, exp.AggFunc, exp.Window):
            raise DataError(
                f"{setting} must be an expression of one row's columns, with no query or aggregate."
            )
        used = {"row": pa.nulls(len(frame))}
        for column in list(tree.find_all(exp.Column)):
            name = column.name if column.name in frame.columns else by_folded.get(column.name.casefold())
            if name is None:
                raise DataError(
                    f"{setting}: there is no column {column.name!r}. {nearest(column.name, frame.columns)}"
                )
            alias = f"c{len(used)}"
            used[alias] = pa.array(frame[name], from_pandas=True)
            column.set("this", exp.to_identifier(alias))
        query = exp.select(tree).from_("rows").sql("duckdb", unsupported_level=sqlglot.ErrorLevel.RAISE)
        with duckdb.connect(config={"enable_external_access": False}) as database:
            database.register("rows", pa.table(used))
            return database.execute(query).df().iloc[:, 0]
    except (sqlglot.errors.SqlglotError, duckdb.Error, pa.ArrowException) as error:
        raise DataError(
            f"{setting}: cannot evaluate {expression!r} on a pandas DataFrame: {str(error).splitlines()[0]} "
            "Mend the expression, or make the column in pandas."
        ) from None
