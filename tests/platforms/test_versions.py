"""Spark 3.5, Spark 4 and pandas draw one sample."""

import sys

import pandas as pd
import pytest

from survtmle_spark import draw_sample
from tests.platforms.tools import QUESTION, SPARK35_PYTHON, run

pytestmark = pytest.mark.platform

SETTINGS = QUESTION | {"id": ["customer", "region"], "strata": ["treated", "age"], "seed": 11}
DRAW = f"""
import sys
from pyspark.sql import SparkSession
from survtmle_spark import draw_sample

spark = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false").getOrCreate()
draw_sample(spark.read.parquet(sys.argv[1]), **{SETTINGS!r}).to_parquet("sample.parquet")
print(spark.version)
"""


@pytest.mark.parametrize(
    ("python", "version"), [(SPARK35_PYTHON, "3.5."), (sys.executable, "4.")], ids=["3.5", "4"]
)
def test_spark_draws_the_sample_that_pandas_draws(python, version, customers, tmp_path):
    def by_customer(sample):
        return sample.set_index("customer").sort_index()[["stratum", "inclusion_probability", "weight"]]

    done = run([python, "-c", DRAW, customers], cwd=tmp_path)

    assert done.stdout.startswith(version)
    drawn = by_customer(pd.read_parquet(tmp_path / "sample.parquet"))
    assert len(drawn) == SETTINGS["n"]
    pd.testing.assert_frame_equal(drawn, by_customer(draw_sample(pd.read_parquet(customers), **SETTINGS)))
