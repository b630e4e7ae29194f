"""`derive` and `where` give the same values without Spark as with it."""

import math
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from survtmle_spark.engines.sql.functions import COMPARED
from survtmle_spark.engines.sql.selection import compile_selection
from survtmle_spark.io.expressions import call_of, parse
from survtmle_spark.table.plan import Selection
from tests.engines.sql import cases

GROUPS = {
    "strict": (cases.STRICT, True, cases.ZONE),
    "lenient": (cases.LENIENT, False, cases.ZONE),
    "in UTC": (cases.IN_UTC, False, "UTC"),
}


def on_spark(spark, folder, table, expressions, ansi, zone):
    """Through Parquet both ways, which keeps every type and value."""
    session = spark.newSession()
    session.conf.set("spark.sql.ansi.enabled", str(ansi))
    session.conf.set("spark.sql.session.timeZone", zone)
    session.conf.set("spark.sql.parquet.outputTimestampType", "TIMESTAMP_MICROS")
    session.conf.set("spark.sql.legacy.timeParserPolicy", "CORRECTED")
    # Compiling so many expressions takes longer than interpreting them on so few rows.
    session.conf.set("spark.sql.codegen.wholeStage", "false")
    session.conf.set("spark.sql.codegen.factoryMode", "NO_CODEGEN")
    pq.write_table(table, folder / "table.parquet")
    named = [f"{each} AS e{at}" for at, each in enumerate(expressions)]
    frame = session.read.parquet(str(folder / "table.parquet")).selectExpr("row", *named)
    frame.write.parquet(str(folder / "values"))
    return pq.read_table(folder / "values").sort_by("row").columns[1:]


def kind(type):
    """All that a job tells apart."""
    if pa.types.is_timestamp(type):
        return "instant" if type.tz else "clock"
    if pa.types.is_floating(type) or pa.types.is_decimal(type):
        return "fraction"
    return "integer" if pa.types.is_integer(type) else str(type).removeprefix("large_")


def plain(column):
    return (column.cast(pa.int64()) if pa.types.is_timestamp(column.type) else column).to_pylist()


def same(ours, sparks):
    """The two libraries of mathematics may differ in the last digits of a float, or of a long quotient."""
    if isinstance(ours, Decimal) and isinstance(sparks, Decimal) and len(sparks.as_tuple().digits) > 15:
        return math.isclose(ours, sparks, rel_tol=1e-15)
    if isinstance(ours, float) and isinstance(sparks, float | Decimal):
        return math.isclose(ours, sparks, rel_tol=1e-10) or (math.isnan(ours) and math.isnan(sparks))
    return ours == sparks


def difference(ours, sparks):
    if kind(ours.type) != kind(sparks.type):
        return f"{ours.type}, and in Spark {sparks.type}"
    for row, pair in enumerate(zip(plain(ours), plain(sparks), strict=True)):
        if not same(*pair):
            return f"{ours[row].as_py()!r}, and in Spark {sparks[row].as_py()!r}, on row {row}"
    return None


@pytest.mark.slow
@pytest.mark.once
@pytest.mark.parametrize("group", GROUPS)
def test_expressions_give_sparks_values(spark, tmp_path, group):
    table, expressions = cases.table(), GROUPS[group][0]
    derive = tuple((f"e{at}", each) for at, each in enumerate(expressions))
    selection = compile_selection(table.schema, Selection(derive))
    ours = selection.apply(table, selection.derived).columns
    sparks = on_spark(spark, tmp_path, table, *GROUPS[group])
    found = zip(expressions, ours, sparks, strict=True)
    assert {each: text for each, *pair in found if (text := difference(*pair))} == {}
    assert "function_not_compared" not in {each.code for each in selection.warnings}


def test_every_function_that_runs_with_no_warning_is_compared():
    trees = [parse(each) for expressions, *_ in GROUPS.values() for each in expressions]
    assert COMPARED - {call_of(node) for tree in trees for node in tree.walk()} == set()


def test_the_manual_lists_those_functions():
    manual = (Path(__file__).parents[3] / "docs" / "columns.md").read_text(encoding="utf-8")
    listed = manual.partition("these functions:\n\n```text")[2].partition("```")[0]
    assert listed.split() == sorted(COMPARED)
