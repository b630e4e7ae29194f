"""What the run read."""

from survtmle_spark.report.blocks import Card, Section
from survtmle_spark.report.columns import reading
from survtmle_spark.report.rows import Row
from survtmle_spark.report.tables import text_column


def columns_section(row: Row) -> Section:
    """Empty for early results, which do not say."""
    columns = row.details.get("columns", [])
    table = [
        text_column("column", (each["name"] for each in columns)),
        text_column("role", (each["role"].replace("_", " ") for each in columns)),
        text_column("read as", (reading(each, named=True) for each in columns)),
    ]
    caption = (
        "A code that was read as a number belongs in `categorical`. A covariate's values are those of the "
        "rows that were drawn."
    )
    return Section(
        "The columns", caption, [Card("Their roles and values", table=table, wide=True)] * bool(columns)
    )
