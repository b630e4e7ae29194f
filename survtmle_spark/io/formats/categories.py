"""The columns that a table itself marks as categories."""

import pyarrow as pa


def categories_in(schema: pa.Schema) -> frozenset[str]:
    """Parquet keeps only text as a dictionary. Other categories are known from pandas' metadata."""
    described = (schema.pandas_metadata or {}).get("columns", [])
    noted = {each.get("field_name") for each in described if each.get("pandas_type") == "categorical"}
    return frozenset(each.name for each in schema if each.name in noted or pa.types.is_dictionary(each.type))
