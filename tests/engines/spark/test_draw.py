"""The draw on Spark: its size, what it depends on, and what it brings back."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from survtmle_spark import DataError, draw_sample
from survtmle_spark.engines.spark.sums import count_cells
from tests.tables import QUESTION, confounded, on_spark

TABLE = confounded()
UNIFORM = {"design": "uniform", "n": 500}


@pytest.fixture(scope="module")
def table(spark):
    return on_spark(spark, TABLE)


def test_the_sample_is_that_of_pandas_under_any_partitioning_and_order(table):
    settings = QUESTION | {"id": "key", "n": 700, "pilot_n": 300}
    expected = draw_sample(TABLE, **settings).reset_index(drop=True)
    assert len(expected) == expected["key"].nunique() == 700
    for arranged in (table, table.repartition(5, "region").sortWithinPartitions(F.desc("y"))):
        pd.testing.assert_frame_equal(draw_sample(arranged, **settings), expected)


@pytest.mark.once
@pytest.mark.parametrize(
    ("ids", "derive"),
    [
        (["small"], {"small": "cast(key - 3000 as int)"}),
        (["large"], {"large": "key * 1000000007000"}),
        (["text"], {"text": "concat('é, and more than thirty-two bytes long ', cast(key as string))"}),
        (["region", "half", "odd"], {"half": "floor(key / 2) * 1e0", "odd": "key % 2 = 1"}),
    ],
)
def test_every_kind_of_id_draws_the_rows_that_pandas_draws(table, ids, derive):
    found, expected = (draw_sample(each, id=ids, derive=derive, **UNIFORM) for each in (table, TABLE))
    assert list(found["key"]) == list(expected["key"])


@pytest.mark.once
def test_the_rejective_sampler_draws_n_rows_as_on_pandas(table):
    settings = {"id": "key", "n": 500, "strata": "region", "sampler": "rejective"}
    design = {"north": 3, "south": 1, "west": 1}
    found, expected = (draw_sample(each, design=design, **settings) for each in (table, TABLE))
    assert len(found) == 500
    assert list(found["key"]) == list(expected["key"])
    p = found.groupby("region")["inclusion_probability"].first()
    assert p["north"] == pytest.approx(3 * p["west"])


@pytest.fixture(scope="module")
def files(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("repeats")
    pd.DataFrame({"kind": np.arange(200_000) % 500}).to_parquet(folder / "all.parquet")
    pd.DataFrame({"kind": np.arange(500)}).to_parquet(folder / "distinct.parquet")
    return lambda *names: spark.read.parquet(*(str(folder / f"{name}.parquet") for name in names))


def exploded(frame, copies):
    return frame.withColumn("copy", F.explode(F.array_repeat(F.lit(0), copies)))


@pytest.mark.parametrize(
    "origin",
    ["files", "explode", *(pytest.param(each, marks=pytest.mark.once) for each in ("memory", "join"))],
)
def test_equal_rows_without_an_id_are_drawn_independently(spark, files, origin):
    table = {
        "files": lambda: files("all"),
        "memory": lambda: spark.range(200_000).select((F.col("id") % 500).alias("kind")),
        "explode": lambda: exploded(files("distinct"), 400),
        "join": lambda: files("distinct").crossJoin(spark.range(400)).select("kind"),
    }[origin]()
    counts = np.bincount(draw_sample(table, design="uniform", n=5_000)["kind"], minlength=500)
    assert counts.sum() == 5_000
    # Pearson's statistic has 499 degrees of freedom, so a standard deviation of 32.
    assert abs(((counts - 10) ** 2 / 10).sum() - 499) < 4 * 32


@pytest.mark.once
def test_the_many_copies_of_one_row_of_a_file_get_their_share(files):
    # Too few to make the draw's size implausible, so only the plan can show them.
    copies = F.when(F.col("kind") == 7, 12).otherwise(1)
    sample = draw_sample(exploded(files("all"), copies), design="uniform", n=2_000)
    expected = 2_000 * 4_800 / 204_400
    assert abs((sample["kind"] == 7).sum() - expected) < 4 * expected**0.5
    assert sample["weight"].sum() == pytest.approx(204_400)


@pytest.mark.once
def test_a_file_that_is_read_twice_gives_independent_rows(files):
    counts = np.bincount(draw_sample(files("distinct", "distinct"), **UNIFORM)["kind"], minlength=500)
    assert abs((counts == 1).sum() - 250) < 4 * 125**0.5  # Binomial(500, 1/2)


@pytest.mark.once
def test_rows_of_files_keep_their_draw_when_the_splits_change(spark, tmp_path):
    TABLE.to_parquet(tmp_path / "table.parquet", row_group_size=500)
    read = spark.read.parquet(str(tmp_path / "table.parquet"))
    settings = UNIFORM | {"derive": "z=w + 1", "where": "z > 0"}
    expected = draw_sample(read, **settings)
    spark.conf.set("spark.sql.files.maxPartitionBytes", "100000")
    try:
        assert list(draw_sample(read, **settings)["key"]) == list(expected["key"])
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")


@pytest.mark.once
def test_a_table_that_changes_between_the_passes_is_refused(spark, tmp_path, monkeypatch):
    def count_then_grow(*arguments):
        cells = count_cells(*arguments)
        on_spark(spark, confounded(20_000)[len(TABLE) :]).createOrReplaceTempView("more")
        spark.sql("INSERT INTO growing SELECT * FROM more")
        return cells

    monkeypatch.setattr("survtmle_spark.engines.spark.sums.count_cells", count_then_grow)
    on_spark(spark, TABLE).write.saveAsTable("growing", path=str(tmp_path / "growing"))
    try:
        with pytest.raises(DataError, match="The table changed during the run"):
            draw_sample(spark.table("growing"), id="key", **UNIFORM)
    finally:
        spark.sql("DROP TABLE growing")


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("key % 3000", r"`id` repeats .* such as k=\d+\."),
        pytest.param("key % 3", r"`id` repeats .* such as k=[012]\.", marks=pytest.mark.once),
        pytest.param("nullif(key, 17)", "`id` is null .* k=null", marks=pytest.mark.once),
        pytest.param("if(key < 9, double('nan'), key)", "`id` is null .* k=null", marks=pytest.mark.once),
    ],
)
def test_an_id_that_repeats_or_is_null_is_refused_with_an_example(table, expression, message):
    with pytest.raises(DataError, match=message):
        draw_sample(table, id="k", derive={"k": expression}, **UNIFORM)


def test_the_sample_keeps_every_column_whatever_its_name_or_type(table):
    extra = {
        "weight": F.col("key") * 2,
        "stratum": F.lit("mine"),
        "a.b `c`": F.nullif(F.col("key"), F.col("key") - F.col("key") % 2),
        "u": F.array("w"),
        "cell": F.struct("key"),
        "tags": F.create_map(F.lit("key"), F.col("key")),
    }
    sample = draw_sample(table.withColumns(extra), id="key", **UNIFORM)
    assert list(sample.columns) == [*TABLE.columns, *extra, "stratum_", "inclusion_probability", "weight_"]
    keys = list(sample["key"])
    assert list(sample["weight"]) == [2 * key for key in keys]
    assert list(sample["a.b `c`"]) == [key if key % 2 else None for key in keys]
    assert [dict(each) for each in sample["tags"]] == list(sample["cell"]) == [{"key": key} for key in keys]
    assert set(sample["stratum"]) == {"mine"}
    assert sample["weight_"].sum() == pytest.approx(len(TABLE))
