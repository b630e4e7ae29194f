"""The columns that a table itself marks as categories, and what becomes of their order."""

from typing import Any

import pyarrow as pa

from survtmle_spark.errors import DataError
from survtmle_spark.io.locations import quoted
from survtmle_spark.io.usage import Usage, Use
from survtmle_spark.warning import RunWarning, WarningKind

ORDER_IGNORED = WarningKind(
    "order_ignored",
    "On Spark, `derive` or `where` ranks an ordered category, for which Spark has no type.",
    "Spark ranked the ordered category {column} by the alphabet, not in the order of its levels.",
    "List the levels that you mean, as in k IN ('mid', 'high'), or set `engine: embedded`.",
)


def pandas_facts(schema: pa.Schema, key: str) -> dict[str, Any]:
    """By column, one fact that pandas recorded when it wrote the table. This covers partition columns too."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {each.get("field_name"): (each | (each.get("metadata") or {})).get(key) for each in columns}


def categories_in(schema: pa.Schema) -> frozenset[str]:
    """Parquet keeps only text as a dictionary. Other categories are known from pandas' metadata."""
    noted = {name for name, kind in pandas_facts(schema, "pandas_type").items() if kind == "categorical"}
    return frozenset(each.name for each in schema if each.name in noted or pa.types.is_dictionary(each.type))


def ranked_by_alphabet(schema: pa.Schema, usage: Usage) -> tuple[RunWarning, ...]:
    """The warnings for a table of this schema that is read by Spark."""
    return tuple(ORDER_IGNORED(column=repr(name)) for name in _ranked(schema, usage) if name in schema.names)


def refuse_ranked_partitions(schema: pa.Schema, partitions: pa.Table, usage: Usage) -> None:
    for name in _ranked(schema, usage):
        if name in partitions.column_names and partitions[name].type == pa.string():
            raise DataError(
                f"{name!r} was an ordered category, but partition folders do not keep the order of its "
                f"levels, so it cannot be ranked. List the levels that you mean, as in {quoted(name)} IN "
                f"('mid', 'high'). For the order of the alphabet, use concat({quoted(name)})."
            )


def _ranked(schema: pa.Schema, usage: Usage) -> list[str]:
    """The ordered categories that SQL ranks as text."""
    ordered = {name for name, is_ordered in pandas_facts(schema, "ordered").items() if is_ordered}
    ordered |= {each.name for each in schema if getattr(each.type, "ordered", False)}
    telling = Use.RANK | Use.NUMBER | Use.DATE
    return sorted(name for name in ordered if usage.in_sql_as(name) & telling == Use.RANK)
