"""What every engine owes the job. Expected values are worked out here, from the rows, with plain pandas."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import xxhash

from survtmle_spark import DataError
from survtmle_spark.engines.opening import opened
from survtmle_spark.engines.request import Request
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.learners.cycles import Cycle
from survtmle_spark.table.plan import BAD_WEIGHT, Measure, Plan, Selection
from survtmle_spark.table.source import Grouping

ROWS, SEED = 3_000, 5
SHOPS = [f"it's \"{index}" for index in range(40)]
WEEKDAY = Cycle("wait", "weekday", 1.0, tuple("0123456"), tuple(range(7)))


def rows():
    rng, key = np.random.default_rng(0), np.arange(ROWS)
    w = rng.normal(size=ROWS)
    w[key % 2 == 0], w[[1, 3]] = np.nan, (np.inf, -np.inf)
    count = (key % 5).astype(float)
    count[[11, 13, 15, 17]] = -2, np.inf, 1.5, np.nan
    return pd.DataFrame(
        {
            "key": key,
            "unsigned": key.astype(np.uint64) * np.uint64(2**64 // ROWS),
            "a": rng.integers(2, size=ROWS),
            "y": np.where(key % 31 == 0, np.nan, rng.normal(size=ROWS)),
            "w": w,
            "region": np.array(["north", "south", None], dtype=object)[key % 3],
            "shop": np.array(SHOPS, dtype=object)[key % 40],
            "size": key % 7 * 0.1,
            "flag": key % 11 < 5,
            "moment": pd.Timestamp("2026-01-01", tz="UTC") + pd.to_timedelta(key % 3 * 1_500, "ms"),
            "day": (pd.Timestamp("2026-01-01") + pd.to_timedelta(key % 13, "D")).date,
            "wait": pd.to_timedelta((key % 4 - 1) * 43_200_000_001, "us"),
            "store": (key % 50).astype(np.int32),
            "count": count,
        }
    )


TABLE = rows()
ELIGIBLE = TABLE[np.isfinite(TABLE["w"])]


@pytest.fixture(scope="module", params=["pandas", "files", "spark"])
def source(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("contract") / "table.parquet"
    TABLE.to_parquet(path, row_group_size=1_000, coerce_timestamps="us")
    if request.param == "spark":
        # Spark reads Arrow's durations from Parquet as bare integers.
        frame = request.getfixturevalue("spark").read.parquet(str(path)).drop("wait")
        wait = "make_dt_interval(0, 0, 0, (key % 4 - 1) * 43200.000001) AS wait"
        data, engine = frame.selectExpr("*", wait), "spark"
    else:
        data, engine = TABLE if request.param == "pandas" else str(path), "embedded"
    with opened(Request(data, Selection(), engine, None, CsvOptions(), tuple(TABLE), (), ())) as table:
        yield table.source


@pytest.fixture(scope="module")
def plan(source):
    return Plan(
        dict(source.schema()),
        SEED,
        most_cells=100,
        measures=(Measure("a", "exposure", False), Measure("y", "outcome", False)),
        numbers=("w", "key", "wait"),
        labels=("region", "shop", "size", "flag", "moment", "day"),
        strata=("region",),
        id=("unsigned",),
        cluster=("store", "shop"),
        required=("a", "w"),
        tallied=("a", "y", "w", "region"),
        keyed=("a",),
    )


@pytest.fixture(scope="module")
def cells(source, plan):
    return source.count(plan)


@pytest.fixture(scope="module")
def drawn(source, plan, cells):
    return source.draw(plan, cells, cutoffs(cells), tally=True)


def cutoffs(cells):
    return np.where(cells.keys["a"] == 0, 0.2, 0.6)


def hash_of(*values):
    """XXH64 of each value's bytes, seeded by the hash so far."""
    state = 42
    for value in (SEED, *values):
        data = value.encode() if isinstance(value, str) else int(value).to_bytes(8, "little")
        state = xxhash.xxh64_intdigest(data, state)
    return state


def cluster_of(table):
    return np.array(list(map(hash_of, table["store"], table["shop"])), dtype=np.uint64).view(np.int64)


def by_cell(cells, values):
    regions = cells.strata["region"].astype(object).fillna("none")
    return dict(zip(zip(regions, cells.keys["a"].astype(int), strict=True), values, strict=True))


def grouped(table):
    return table.groupby([table["region"].fillna("none"), "a"])


def in_order(drawn):
    return drawn.frame.assign(u=drawn.u, cluster=drawn.cluster).sort_values("key").reset_index(drop=True)


def test_the_schema_gives_each_columns_kind(source):
    kinds = {"key": "integer", "w": "float", "shop": "text", "flag": "boolean", "moment": "timestamp"}
    assert (kinds | {"day": "date", "wait": "duration"}).items() <= dict(source.schema()).items()


def test_the_head_is_the_first_rows_with_infinity_as_missing(source, plan):
    head = source.head(plan, 100)
    assert list(head["key"][:100]) == list(range(100))
    np.testing.assert_array_equal(head["w"][:100], ELIGIBLE["w"].reindex(range(100)))


def test_the_count_has_every_row_and_the_range_in_each_cell(cells):
    assert by_cell(cells, cells.rows) == grouped(TABLE).size().to_dict()
    assert by_cell(cells, cells.low["y"]) == grouped(TABLE)["y"].min().to_dict()
    assert by_cell(cells, cells.high["y"]) == grouped(TABLE)["y"].max().to_dict()
    assert list(cells.at_reference["a"]) == list(cells.keys["a"] == 0)


def test_too_many_cells_are_refused(source, plan):
    with pytest.raises(DataError, match="more than 5 combinations"):
        source.count(replace(plan, most_cells=5))


def test_a_weight_that_must_be_refused_has_a_cell_with_examples(source, plan):
    weight = Measure("count", "frequency", False)
    cells = source.count(replace(plan, measures=(weight,), strata=(), keyed=("count",)))
    key = cells.keys["count"].to_numpy()
    (bad,) = np.flatnonzero(key == BAD_WEIGHT)
    assert (cells.rows[bad], cells.low["count"][bad], cells.high["count"][bad]) == (3, -2, np.inf)
    assert list(cells.rows[np.isnan(key)]) == [1]
    assert list(cells.rows[key == 0]) == [(TABLE["count"] == 0).sum()]


def test_a_draw_is_the_eligible_rows_below_their_cutoffs(cells, drawn):
    u = np.array([((hash_of(each) >> 12) + 0.5) / 2**52 for each in ELIGIBLE["unsigned"]])
    expected = ELIGIBLE.assign(u=u)[u < np.where(ELIGIBLE["a"], 0.6, 0.2)]
    found = in_order(drawn)
    for name in ("key", "u", "a", "y", "w", "shop"):
        np.testing.assert_array_equal(found[name].to_numpy(), expected[name].to_numpy())
    np.testing.assert_allclose(found["wait"], expected["wait"] / pd.Timedelta(days=1), rtol=1e-15)
    np.testing.assert_array_equal(found["cluster"], cluster_of(expected))
    assert list(found["region"].isna()) == list(expected["region"].isna())
    assert list(cells.keys["a"].to_numpy()[cells.position(drawn.cell)]) == list(drawn.frame["a"])


def test_a_tally_covers_the_rows_that_were_not_drawn(cells, drawn):
    excluded = [drawn.gaps.excluded.get(each, 0) for each in cells.id.tolist()]
    assert by_cell(cells, excluded) == grouped(TABLE.drop(ELIGIBLE.index)).size().to_dict()
    assert drawn.gaps.missing == {"a": 0, "y": math.ceil(ROWS / 31), "w": ROWS // 2 + 2, "region": ROWS // 3}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cluster": ("store", "region")}, "`cluster`: column 'region' is null on 1,000 of the rows"),
        ({"id": ("key", "region")}, "`id` is null .*region=null"),
    ],
)
def test_a_null_cluster_or_id_is_refused_though_its_row_is_not_drawn(source, plan, cells, change, message):
    with pytest.raises(DataError, match=message):
        source.draw(replace(plan, **change), cells, np.zeros(len(cells.id)), tally=True)


@dataclass(frozen=True)
class EveryOperation:
    levels = {  # noqa: RUF012
        "region": ["south", None],
        "shop": SHOPS[:35],
        "size": ["0.2", "0"],
        "flag": ["true"],
        "moment": ["2026-01-01T00:00:01.500"],
        "day": ["2026-01-03"],
    }

    def summands(self, columns, codes, ops):
        w, y = columns["w"], columns["y"]
        at = ops.settle({"at": ops.index(w + 2, 4)})["at"]
        return {
            "picked": ops.pick(at, [1.0, 10.0, 100.0, 1e3]) * columns["a"],
            "clipped": ops.clip(ops.call("exp", w), 0.5, 2),
            "filled": ops.fill(y, 7.0) + ops.where(ops.is_missing(y), 1.0, 0.0),
            "added": ops.add_up([0.5, *[w] * 10]),
            "constant": 2.0,
            "gap": y,
            "clipped gap": ops.clip(y, -1, 1),
            "undefined": ops.clip(ops.call("sqrt", w + 2), 0, 1),
            "weekday": WEEKDAY.code(columns["wait"] * 9, ops) * 1.0,
            **{name: code * 1.0 for name, code in codes.items()},
        }


def expected_summands():
    table, w, y = ELIGIBLE, ELIGIBLE["w"], ELIGIBLE["y"]
    return pd.DataFrame(
        {
            "rows": 1.0,
            "picked": 10.0 ** np.floor(w + 2).clip(0, 3) * table["a"],
            "clipped": np.exp(w).clip(0.5, 2),
            "filled": y.fillna(8.0),
            "added": 0.5 + 10 * w,
            "constant": 2.0,
            "gap": y,
            "clipped gap": y.clip(-1, 1),
            "undefined": np.sqrt((w + 2).where(w >= -2)).clip(0, 1),
            "weekday": (table["key"] % 4).map({0: 2, 1: 0, 2: 4, 3: 2}),  # −5, 0, 4 and 9, modulo 7
            "region": table["key"] % 3 - 1,
            "shop": (table["key"] % 40).where(table["key"] % 40 < 35, -1),
            "size": (table["key"] % 7).map({2: 0, 0: 1}).fillna(-1),
            "flag": table["flag"] - 1,
            "moment": (table["key"] % 3 == 1) - 1,
            "day": (table["key"] % 13 == 2) - 1,
        }
    )


def test_a_total_by_subgroup_and_bucket_never_skips_a_row(source, plan):
    found = source.total(plan, EveryOperation(), Grouping("region", 16)).sort_index()
    groups = [ELIGIBLE["region"].fillna("(missing)"), cluster_of(ELIGIBLE) % 16]
    expected = expected_summands().groupby(groups).agg(lambda values: values.sum(skipna=False))
    assert all(0 < expected[name].isna().sum() < len(expected) for name in ("gap", "undefined"))
    assert (list(found.index), list(found.columns)) == (list(expected.index), list(expected.columns))
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


def test_each_row_gives_the_ids_and_the_formula_for_every_eligible_row(source, plan):
    found = source.each_row(replace(plan, id=("store", "key")), EveryOperation())
    parts = [found.toPandas()] if hasattr(found, "sparkSession") else [each.to_pandas() for each in found]
    found, expected = pd.concat(parts).sort_values("key"), expected_summands().drop(columns="rows")
    assert list(found.columns) == ["store", "key", *expected.columns]
    assert found.iloc[:, :2].to_numpy().tolist() == ELIGIBLE[["store", "key"]].to_numpy().tolist()
    np.testing.assert_allclose(found.iloc[:, 2:], expected)


@dataclass(frozen=True)
class OneValue:
    column: str | None = None
    levels = {}  # noqa: RUF012

    def summands(self, columns, codes, ops):
        return {"value": columns[self.column] if self.column else 2.0}


def test_each_row_needs_no_id_and_no_column(source, plan):
    found = source.each_row(Plan(plan.kinds, SEED, 1), OneValue())
    parts = [found.toPandas()] if hasattr(found, "sparkSession") else [each.to_pandas() for each in found]
    assert pd.concat(parts).to_dict("list") == {"value": [2.0] * ROWS}


def test_clusters_are_counted_among_the_eligible_rows(source, plan):
    expected = ELIGIBLE.drop_duplicates(["a", "store", "shop"])["a"].value_counts().to_dict()
    assert source.count_clusters(plan, OneValue("a")) == expected


def test_a_draw_can_bring_the_ids(source, plan, cells):
    drawn = source.draw(replace(plan, id=("store", "key"), keep_ids=True), cells, cutoffs(cells), tally=True)
    expected = TABLE.loc[drawn.frame["key"].astype(int), ["store", "key"]]
    assert drawn.whole_rows.to_dict("list") == expected.to_dict("list")


def test_no_call_depends_on_those_before_it(source, plan, cells, drawn):
    total = source.total(plan, EveryOperation(), Grouping())
    assert list(total.index) == [("", 0)]
    np.testing.assert_allclose(total.iloc[0], expected_summands().sum(skipna=False))
    source.count(replace(plan, strata=("flag",), seed=SEED + 1))
    untallied = source.draw(plan, cells, cutoffs(cells), tally=False)
    again = source.draw(plan, cells, cutoffs(cells), tally=True)
    for each in (untallied, again):
        pd.testing.assert_frame_equal(in_order(each), in_order(drawn), check_categorical=False)
    assert (again.gaps, untallied.gaps.missing) == (drawn.gaps, {})
    recounted = source.count(plan)
    assert by_cell(recounted, recounted.id) == by_cell(cells, cells.id)
