from itertools import product

import pyarrow as pa
import pytest

from survtmle_spark.engines.embedded.reading.fields import kinds_of, profile_columns
from survtmle_spark.engines.embedded.scan import TableScan
from survtmle_spark.errors import DataError
from survtmle_spark.io.formats import field_kinds
from survtmle_spark.io.formats.column_types import Decimals, choose_all
from survtmle_spark.io.formats.field_kinds import Kind
from survtmle_spark.io.usage import Usage

FIELDS = {
    Kind.EMPTY: [""],
    Kind.MISSING: [
        "NA",
        "n/a",
        "NULL",
        "NaN",
        "#N/A",
        ".",
        "\\N",
        "#DIV/0!",
        "#VALUE!",
        "#¡REF!",
        "#NV",
        "Err:502",
    ],
    Kind.INTEGER: ["0", "-12", "+3", "9223372036854775807"],
    Kind.PADDED: ["007"],
    Kind.CODE: ["-007", "12E3", "9223372036854775808"],
    Kind.NUMBER: ["1e-3", "−5", "1 234", "1'234'567", "-Infinity"],
    Kind.POINT: ["1.5", ".5", "5.", "0.123", "1234.567", "1,234.5", "1,234,567", "12,34,567", "1.5E+03"],
    Kind.COMMA: ["1,5", "0,123", "1.234,5", "1\u202f234,5", "1.234.567"],
    Kind.POINT_OR_THOUSANDS: ["1.234"],
    Kind.COMMA_OR_THOUSANDS: ["-123,456"],
    Kind.FORMATTED: ["$1,200", "US$ 5", "5 €", "(1.5)", "1.5-", '="007"', "1,23.4"],
    Kind.PERCENT: ["5%", "(1,5 %)"],
    Kind.TRUTH: ["TRUE", "false"],
    Kind.YES_NO: ["Yes", "n"],
    Kind.DATE: ["2024-02-29"],
    Kind.TIMESTAMP: ["2024-01-01 10:00", "2013-01-01T10:00:00Z"],
    Kind.LOCAL_DATE: [
        "01/02/2024",
        "31.01.2024 10:00",
        "2024/01/31",
        "31 Jan 2024",
        "2023-02-29",
        "Mon, JULY 1st, 2024",
    ],
    Kind.UNDECODED: ["caf\ufffd"],
    Kind.DECOMPOSED: ["e\u0301"],
    Kind.WORD: ["oops", "9E", "1d", "0x10", "18-25", "-", "#5", "####", "#hi!", "1\n2"],
}
KINDS = {field: kind for kind, fields in FIELDS.items() for field in fields}


def test_spark_tells_the_kinds_of_fields_apart(spark):
    from pyspark.sql import functions as F

    from survtmle_spark.engines.spark.reading.fields import kind_of

    fields = spark.range(1).select(F.explode(F.array(*map(F.lit, KINDS))).alias("field"))
    assert {field: Kind(kind) for field, kind in fields.select("field", kind_of("field")).collect()} == KINDS


def test_the_embedded_engine_tells_them_apart():
    assert dict(zip(KINDS, kinds_of(pa.array(list(KINDS))), strict=True)) == KINDS


def test_the_shortcut_agrees_with_the_rules(monkeypatch):
    fields = pa.array(["".join(each) for size in range(1, 7) for each in product("01-.", repeat=size)])
    quick = kinds_of(fields)
    monkeypatch.setattr(field_kinds, "COMMONEST", {})
    assert list(quick) == list(kinds_of(fields))


def typed(fields, label=False, **decimals):
    usage = Usage(labels=("x",) * label)
    return choose_all(
        profile_columns(TableScan(pa.table({"x": fields})), ["x"], usage), Decimals(**decimals)
    )["x"]


@pytest.mark.parametrize(
    ("fields", "label", "sql"),
    [
        (["0", "NA", ""], False, "bigint"),
        (["0", "1.5", "NULL"], False, "double"),
        (["007", "0"], False, "double"),
        (["007", "0"], True, "string"),
        (["0", "oops"], True, "string"),
        (["NA", ""], False, "double"),
        (["TRUE", "NA"], False, "boolean"),
        (["2024-02-29", "2024-01-01 10:00"], False, "timestamp"),
    ],
)
def test_a_column_takes_the_type_of_all_its_fields(fields, label, sql):
    assert typed(fields, label).sql == sql


def test_na_is_missing_among_answers_and_a_category_among_words():
    assert not typed(["Yes", "NA"]).keeps_missing_words
    assert typed(["oops", "NA"]).keeps_missing_words
    assert "a category, not missing" in typed(["oops", "NA"]).note


def test_a_few_numbers_among_codes_are_noted():
    assert "1 of its fields are numbers" in typed(["9E"] * 20 + ["0"]).note


@pytest.mark.parametrize(
    ("fields", "decimals", "mark"),
    [
        (["1.234"], {}, "."),
        (["1.234", "1,5"], {}, ","),
        (["1.234"], {"seen": frozenset(",")}, ","),
        (["-123,456"], {"seen": frozenset(".")}, "."),
        (["-123,456"], {"given": ",", "seen": frozenset(".")}, ","),
    ],
)
def test_other_fields_settle_a_doubtful_decimal_mark(fields, decimals, mark):
    assert typed(fields, **decimals).decimal == mark


@pytest.mark.parametrize(
    ("fields", "decimals", "message"),
    [
        (["-123,456"], {}, "Set `csv_decimal`"),
        (["1.234"], {"point_is_usual": False}, "Set `csv_decimal`"),
        (["1.5", "1,5"], {}, "both decimal marks"),
        (["1.5"], {"given": ","}, "`csv_decimal` is ','"),
        (["0", "-"], {}, "1 field with no plain number: '-'"),
        (["5%", "$1.50"], {}, "several units"),
        (["$5", "oops"], {}, "1 field with no plain number: 'oops'"),
        (["$1,200"], {}, "Set `csv_decimal`"),
        (["01/02/2024"], {}, "to_date"),
    ],
)
def test_a_column_with_no_sure_type_is_refused(fields, decimals, message):
    with pytest.raises(DataError, match=message):
        typed(fields, **decimals)


@pytest.mark.parametrize(
    ("sql", "used", "as_text"),
    [
        ("X > 5", True, False),
        ("try_cast(`x` AS double)", True, True),
        ("cast(x AS double)", True, False),
        ("'oops' != x AND trim(both '$' from x) not like '%k'", True, True),
        ("substr(y, x)", True, False),
        ("y > 1 /* x */", False, False),
        ("x.field > 1", True, False),
        ("y > 1 AND `x` ?? 2", True, False),
        ("x IN ('a', '1')", True, True),
        ("x != 'oops' AND x > 5", True, False),
        ("y = 'x' AND x(y) AND xx", False, False),
    ],
)
def test_sql_shows_how_a_column_is_used(sql, used, as_text):
    usage = Usage(expressions=(sql,))
    assert (usage.uses("x"), usage.allows_text("x")) == (used, as_text)
