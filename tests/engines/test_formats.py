"""Each kind of table gives the answer that pandas does, and the engine is chosen as the manual says."""

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

from survtmle_spark import DataError, SettingsError, draw_sample, estimate
from survtmle_spark.engines import opening
from survtmle_spark.io.spark import session
from tests.reading import read, request
from tests.tables import QUESTION, assert_same, confounded, details_of, row_of, with_gaps

TABLE = with_gaps(confounded(900))[["key", "w", "region", "a", "y"]]
SETTINGS = {"id": "key", "n": 300, "pilot_n": 100, "where": "w > -2", "engine": "embedded"}
FILES = {
    "csv": lambda path: TABLE.to_csv(path, index=False),
    "jsonl": lambda path: TABLE.to_json(path, orient="records", lines=True, double_precision=15),
    "feather": lambda path: pl.from_pandas(TABLE).write_ipc(path),
    "parquet": lambda path: pl.from_pandas(TABLE).cast({"region": pl.Categorical}).write_parquet(path),
    "xlsx": lambda path: TABLE.to_excel(path, index=False, startrow=2),
    "dta": lambda path: TABLE.fillna({"region": ""}).to_stata(path, write_index=False),
    "sav": lambda path: pyreadstat.write_sav(TABLE.fillna({"region": ""}), str(path)),
}
IN_MEMORY = {
    "arrow": lambda: pa.Table.from_pandas(TABLE),
    "polars": lambda: pl.from_pandas(TABLE).cast({"region": pl.Enum(["west", "north", "south"])}),
    "lazy polars": lambda: pl.from_pandas(TABLE).lazy().unique(),
}


@pytest.fixture(scope="module")
def expected():
    return row_of(TABLE, **SETTINGS), set(draw_sample(TABLE, **QUESTION | SETTINGS)["key"])


@pytest.mark.parametrize("kind", [*FILES, *IN_MEMORY])
def test_every_kind_of_table_gives_the_same_sample_and_answer(tmp_path, expected, kind):
    data = IN_MEMORY[kind]() if kind in IN_MEMORY else tmp_path / f"table.{kind}"
    if kind in FILES:
        FILES[kind](data)
    assert_same(row_of(data, **SETTINGS), expected[0])
    sample = draw_sample(data, **QUESTION | SETTINGS)
    assert set(sample["key"]) == expected[1] and list(sample)[:5] == list(TABLE)


def test_spark_gives_the_same_answer_and_the_summary_says_which_ran(spark, tmp_path, expected):
    TABLE.to_parquet(tmp_path / "table.parquet")
    for data, engine in ((tmp_path / "table.parquet", "auto"), (TABLE, "spark")):
        result = estimate(data, **QUESTION | SETTINGS | {"engine": engine})
        assert_same(result.to_pandas(), expected[0])
        assert "Engine       Spark." in result.summary()
    assert details_of(expected[0])["input"]["engine"] == "embedded"


def test_a_category_of_numbers_is_one_on_spark_too(spark, tmp_path):
    table = pd.DataFrame({"store": pd.Categorical([7, 3]), "y": [1, 2]})
    table.to_parquet(tmp_path / "table.parquet")
    for data in (table, tmp_path / "table.parquet"):
        with opening.opened(request("spark", data)) as found:
            assert found.source.typed_as_categories() == {"store"}


def test_postcodes_are_adjusted_for_as_categories(tmp_path):
    table = confounded(3_000)
    codes = table["region"].map({"north": "10001", "south": "00501", "west": "02134"})
    table.assign(region=codes).to_csv(tmp_path / "a.csv", index=False)
    assert_same(row_of(tmp_path / "a.csv", engine="embedded"), row_of(table))


@pytest.mark.parametrize(("ending", "write"), [("dta", pyreadstat.write_dta), ("sav", pyreadstat.write_sav)])
def test_value_labels_name_the_categories_and_quantities_keep_their_codes(tmp_path, ending, write):
    frame = pd.DataFrame({"region": [2, 1, 2], "died": [0, 1, 1], "age": [30, 99, 41]})
    labels = {"region": {1: "north", 2: "süd"}, "died": {0: "alive", 1: "dead"}, "age": {99: "refused"}}
    write(frame, str(tmp_path / f"a.{ending}"), variable_value_labels=labels)
    rows, table = read("embedded", tmp_path / f"a.{ending}", list(frame), quantities=("died",))
    assert rows == [("süd", 0, 30), ("north", 1, 99), ("süd", 1, 41)]
    assert "0 is 'alive', 1 is 'dead'" in table.notes[0] and "99 is 'refused'" in table.notes[1]
    rows, table = read("embedded", tmp_path / f"a.{ending}", ["region"], where="region = 1", shown=["region"])
    assert (rows, "region" in table.source.typed_as_categories()) == ([(1,)], True)


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    for name in ("2024", "2025"):
        sheet = book.create_sheet(name)
        for row in (["Sales"], [], ["zip", "y", "x"], ["00501", 1.234, "1,5"], [10001, 2, "2,5"]):
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    rows, table = read("embedded", tmp_path / "a.xlsx", ["zip", "y", "x"])
    assert rows == [("00501", 1.234, 1.5), ("10001", 2, 2.5)]
    assert (table.details["sheet"], table.details["header_row"]) == ("2024", 3)
    assert [each.code for each in table.warnings] == ["several_sheets"]


@pytest.mark.parametrize("ending", ["xlsx", "dta", "sav"])
def test_a_damaged_file_is_refused(tmp_path, ending):
    (tmp_path / f"a.{ending}").write_bytes(b"y\n1\n")
    with pytest.raises(DataError, match="cannot be read"):
        read("embedded", tmp_path / f"a.{ending}", ["y"])


@pytest.fixture
def chosen(tmp_path, monkeypatch):
    """The engine that a request gets, where nothing yet speaks of Spark. None is started."""
    monkeypatch.setattr(session, "active_session", lambda: None)
    monkeypatch.setattr(opening, "_on_spark", lambda *_: opening.OpenTable(None, {"engine": "spark"}))
    for name in (
        "PYSPARK_GATEWAY_PORT",
        "SPARK_REMOTE",
        "DATABRICKS_RUNTIME_VERSION",
        "PYSPARK_SUBMIT_ARGS",
        "MASTER",
    ):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spark-defaults.conf").write_text("# spark.master yarn\n")
    TABLE.to_parquet("a.parquet")
    TABLE.to_feather("a.feather")
    (tmp_path / "a.orc").write_bytes(b"ORC\0")

    def engine_for(data, engine="auto", **options):
        with opening.opened(request(engine, data, **options)) as table:
            return table.details["engine"]

    return engine_for


def test_auto_takes_spark_for_what_needs_it(chosen):
    assert {chosen("a.parquet"), chosen(TABLE), chosen("a.parquet", outputs=("results",))} == {"embedded"}
    assert {chosen("a.orc"), chosen("table:orders"), chosen("s3a://bucket/a")} == {"spark"}
    assert chosen("a.parquet", outputs=("table:results",)) == "spark"
    assert chosen("a.parquet", where="xpath_boolean(region, 'a')") == "spark"
    with pytest.raises(SettingsError, match="only Spark reads table:orders"):
        chosen("table:orders", "embedded")


@pytest.mark.parametrize(
    "sign",
    [
        "PYSPARK_GATEWAY_PORT=1",
        "PYSPARK_SUBMIT_ARGS=--master yarn pyspark-shell",
        "MASTER=local[2]",
        "defaults",
    ],
)
def test_auto_takes_spark_where_it_is_in_use(chosen, tmp_path, monkeypatch, sign):
    if sign == "defaults":
        (tmp_path / "spark-defaults.conf").write_text("spark.master yarn\n")
    else:
        monkeypatch.setenv(*sign.split("="))
    assert chosen("a.parquet") == "spark"
    assert {chosen("a.parquet", "embedded"), chosen("a.feather"), chosen(TABLE)} == {"embedded"}
