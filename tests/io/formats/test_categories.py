"""An ordered category is never ranked by the alphabet in silence."""

import pandas as pd
import pytest

from survtmle_spark import DataError
from tests.reading import read

TABLE = pd.DataFrame(
    {"y": [1, 2, 3], "k": pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], True)}
)


def test_a_partition_that_lost_its_order_is_not_ranked(engine, tmp_path):
    TABLE.to_parquet(tmp_path / "t", partition_cols=["k"])
    for where in ("k >= 'mid'", "coalesce(k, 'low') BETWEEN 'mid' AND 'high'", "copy > 'low'"):
        with pytest.raises(DataError, match="do not keep the order"):
            read(engine, tmp_path / "t", derive={"copy": "k"}, where=where)
    assert sorted(read(engine, tmp_path / "t", where="k IN ('mid', 'high')", shown=["y"])[0]) == [(2,), (3,)]


def test_only_spark_warns_that_it_ignores_the_order(engine, tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    for data in (TABLE, tmp_path / "t.parquet"):
        _, opened = read(engine, data, where="k >= 'mid'")
        assert [each.code for each in opened.warnings] == ["order_ignored"] * (engine == "spark")
