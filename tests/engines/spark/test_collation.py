"""Spellings that a column's collation calls equal are one category, one stratum and one cluster."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from survtmle_spark import DataError
from survtmle_spark.engines.spark.expressions import selected
from survtmle_spark.engines.spark.source import SparkSource
from survtmle_spark.table.plan import Plan, Selection
from survtmle_spark.table.source import Grouping

pytestmark = pytest.mark.skipif(not hasattr(F, "collate"), reason="collations came with Spark 4")

SPELLINGS = ["North", "North", "north", "NORTH", "Süd", "Süd", "SÜD", "Sud", None]


class Codes:
    levels = {"region": ["Süd", "North"]}  # noqa: RUF012

    def summands(self, columns, codes, ops):
        return {"code": codes["region"]}


@pytest.fixture(scope="module")
def source_in(spark, tmp_path_factory):
    path = tmp_path_factory.mktemp("collation") / "table.parquet"
    pd.DataFrame({"text": SPELLINGS * 10}).to_parquet(path)

    def source_in(collation):
        derive = (("region", f"text COLLATE {collation}"), ("shop", "coalesce(region, 'none')"))
        source = SparkSource(selected(spark.read.parquet(str(path)), Selection(derive)).table)
        return source, Plan(dict(source.schema()), 0, 100, labels=("region",), strata=("region",))

    return source_in


def test_every_pass_sees_one_group_under_its_commonest_spelling(source_in):
    source, plan = source_in("UTF8_LCASE")
    plan = replace(plan, cluster=("shop",))
    expected = {"North": 40, "Süd": 30, "Sud": 10}
    cells = source.count(plan)
    assert pd.Series(cells.rows).groupby(cells.strata["region"]).sum().to_dict() == expected
    drawn = source.draw(plan, cells, np.ones(4), tally=True)
    assert drawn.frame["region"].value_counts().to_dict() == expected
    assert list(np.bincount(cells.position(drawn.cell))) == list(cells.rows)
    assert sorted(pd.Series(drawn.cluster).value_counts()) == [10, 10, 30, 40]
    total = source.total(plan, Codes(), Grouping("region")).droplevel("bucket")
    assert total["code"].to_dict() == {"North": 40, "Süd": 0, "Sud": -10, "(missing)": -10}


@pytest.mark.once
def test_accents_can_be_ignored_in_a_category_but_not_in_a_cluster(source_in):
    source, plan = source_in("UNICODE_CI_AI")
    cells = source.count(plan)
    assert pd.Series(cells.rows).groupby(cells.strata["region"]).sum().to_dict() == {"North": 40, "Süd": 40}
    with pytest.raises(DataError, match="'shop' has the collation UNICODE_CI_AI"):
        source.draw(replace(plan, cluster=("shop",)), cells, np.ones(3), tally=True)
