"""What Spark's catalog says about a table."""

from dataclasses import dataclass
from itertools import dropwhile
from urllib.parse import unquote

from survtmle_spark.errors import nearest
from survtmle_spark.io.locations import CatalogTable
from survtmle_spark.io.spark import SparkSession
from survtmle_spark.io.spark.errors import suppress_spark


@dataclass(frozen=True)
class Entry:
    format: str  # "delta", "parquet", another provider, or "view"
    uri: str | None


def describe(spark: SparkSession, table: CatalogTable) -> Entry | None:
    """The table's format and location, or None if there is no such table."""
    rows = None
    with suppress_spark("TABLE_OR_VIEW_NOT_FOUND|SCHEMA_NOT_FOUND"):
        rows = spark.sql(f"DESCRIBE TABLE EXTENDED {table.sql}").collect()
    if rows is None:
        return None
    # The columns come first, and one of them may be called Provider.
    facts = {row[0]: row[1] for row in dropwhile(lambda row: not row[0].startswith("# Detailed"), rows)}
    if not facts or "VIEW" in facts.get("Type", ""):  # a temporary view has no facts
        return Entry("view", None)
    uri = facts.get("Location")
    if uri and spark.version.startswith("3."):  # Spark 3 shows the URI encoded, but expects it plain
        uri = unquote(uri)
    return Entry(facts.get("Provider", "table").lower(), uri)


def full_name(spark: SparkSession, table: CatalogTable) -> CatalogTable:
    current = (spark.catalog.currentCatalog(), spark.catalog.currentDatabase())
    return CatalogTable(current[: max(3 - len(table.parts), 0)] + table.parts)


def refresh(spark: SparkSession, table: CatalogTable) -> None:
    """Drop the session's cached list of a Parquet table's files, which another job may have replaced."""
    with suppress_spark("NOT_SUPPORTED"):  # as on Databricks serverless
        spark.sql(f"REFRESH TABLE {table.sql}")


def suggestion(spark: SparkSession, table: CatalogTable) -> str:
    """A hint for the error about a missing table: the nearest name, or what else is missing."""
    schema = CatalogTable(table.parts[:-1])
    if schema.parts and not spark.catalog.databaseExists(schema.sql):
        return "Its schema does not exist."
    rows = spark.sql(f"SHOW TABLES IN {schema.sql}" if schema.parts else "SHOW TABLES").limit(1000).collect()
    if not rows:
        return "The schema has no tables: is the metastore configured?"
    return nearest(table.parts[-1], [row["tableName"] for row in rows])
