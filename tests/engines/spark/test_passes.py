"""What keeps the job fast, read from Spark's own record of the queries that it ran."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from survtmle_spark import DataError
from survtmle_spark.engines.spark.source import SparkSource
from survtmle_spark.io.spark.transfer import collect
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Grouping
from tests.tables import confounded, details_of, row_of, with_gaps

# That record is in the JVM, out of a Connect client's reach.
pytestmark = [pytest.mark.once, pytest.mark.slow]

ROWS = 100_000
SETTINGS = {"id": "key", "n": 1_000, "pilot_n": 300}
WHOLE = SETTINGS | {"whole_table": True, "score_n": 20_000}
METHOD_LIMIT = "spark.sql.codegen.hugeMethodLimit"
USED = {"key", "a", "y", "w", "region"}


@dataclass(frozen=True)
class Query:
    plan: str
    rows_shuffled: int
    method_limit: str | None

    @property
    def columns(self):
        (schema,) = set(re.findall(r"ReadSchema: struct<(.*)>", self.plan))
        return set(re.findall(r"(\w+):", schema))

    @property
    def steps(self):
        return set(re.findall(r"^\(\d+\) (\w+)", self.plan, re.MULTILINE))


@pytest.fixture(scope="module")
def table(spark, tmp_path_factory):
    path = tmp_path_factory.mktemp("passes") / "table.parquet"
    rows = with_gaps(confounded(ROWS))
    rows.assign(code=rows["key"] % 3).to_parquet(path)
    return spark.read.parquet(str(path))


@pytest.fixture
def queries(spark, table):
    """Gives the queries that have read the table since the test began."""
    store = spark._jsparkSession.sharedState().statusStore()

    def executions():
        spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
        listed = store.executionsList()
        return [listed.apply(index) for index in range(max(listed.size() - 10, 0), listed.size())]

    def query(execution):
        described = execution.metrics().mkString("\n")
        values = dict(
            re.findall(
                r"(\d+) -> ([\d,]+);", store.executionMetrics(execution.executionId()).mkString(";") + ";"
            )
        )
        written = set(re.findall(r"shuffle records written,(\d+)", described))
        shuffled = sum(int(values.get(each, "0").replace(",", "")) for each in written)
        limit = execution.modifiedConfigs().get(METHOD_LIMIT)
        return Query(
            execution.physicalPlanDescription(), shuffled, limit.get() if limit.isDefined() else None
        )

    last = max((each.executionId() for each in executions()), default=-1)
    return lambda: [
        found
        for each in executions()
        if each.executionId() > last and "ReadSchema" in (found := query(each)).plan
    ]


def test_the_job_reads_the_table_twice_and_moves_only_drawn_rows(table, queries):
    row = row_of(table, **SETTINGS)
    count, draw = queries()
    assert details_of(row)["passes"] == 2
    assert (count.columns, draw.columns) == ({"a", "y"}, USED)
    assert 0 < count.rows_shuffled < 50
    # A seventh of the rows have gaps, and those are tallied where they lie.
    assert 1_000 < draw.rows_shuffled < 10_000 < row["n_excluded"]
    for query in (count, draw):
        assert not any(re.search("Sort|Window|Python|Arrow|Join", step) for step in query.steps)


def test_numeric_codes_as_strata_cost_no_further_pass(table, queries):
    row = row_of(table, strata="code", design={0: 1, 1: 2, 2: 3}, **SETTINGS)
    first_rows, count, draw = queries()
    assert details_of(row)["passes"] == 2
    assert "CollectLimit" in first_rows.steps
    assert (first_rows.columns, first_rows.rows_shuffled) == ({"code"}, 0)
    assert (count.columns, draw.columns) == ({"a", "y", "code"}, USED | {"code"})


def test_a_draw_that_falls_short_is_repeated_and_gives_the_same_sample(table, queries):
    # Two thirds of the rows lack a covariate, which the count cannot know.
    settings = {"id": "key", "n": 1_000, "design": "uniform"}
    row = row_of(table, derive="w=if(code = 0, w, null)", **settings)
    _, _, again = queries()
    assert details_of(row)["passes"] == 3
    assert "HashAggregate" not in again.steps  # the gaps are known by now
    complete = with_gaps(confounded(ROWS)).query("key % 3 == 0")
    assert row["estimate"] == pytest.approx(row_of(complete, **settings)["estimate"], rel=1e-4)


def test_the_whole_table_is_one_more_pass_with_no_python(table, queries):
    row_of(table, learner="auto", **WHOLE)
    _, _, score = queries()
    assert score.columns == USED - {"key"}
    assert 0 < score.rows_shuffled < 50
    assert not any(re.search("Sort|Window|Python|Arrow|Join", step) for step in score.steps)


def test_every_pass_is_kept_small_enough_for_the_jvm_to_compile(spark, table, queries):
    row_of(table, **WHOLE)
    assert [each.method_limit for each in queries()] == ["8000"] * 3
    assert spark.conf.get(METHOD_LIMIT, None) is None


def test_the_sum_over_fifty_covariates_has_no_method_too_large_to_compile(
    spark, tmp_path, monkeypatch, capsys
):
    class Lookups:
        levels = {}  # noqa: RUF012

        def summands(self, columns, codes, ops):
            steps = ops.settle({name: ops.index((each + 3) * 0.5, 3) for name, each in columns.items()})
            models = {k: ops.add_up([ops.pick(at, [k, 1.0, 2.0]) for at in steps.values()]) for k in range(6)}
            return ops.settle(models)

    def explained(frame):
        frame.explain("codegen")
        return collect(frame)

    monkeypatch.setattr("survtmle_spark.engines.spark.sums.collect", explained)
    pd.DataFrame(np.zeros((1, 50))).add_prefix("w").to_parquet(tmp_path / "wide.parquet")
    source = SparkSource(spark.read.parquet(str(tmp_path / "wide.parquet")))
    kinds = dict(source.schema())
    spark.conf.set("spark.sql.adaptive.enabled", "false")  # or no code is written until the query runs
    try:
        total = source.total(Plan(kinds, 0, 1, numbers=(*kinds,), required=(*kinds,)), Lookups(), Grouping())
    finally:
        spark.conf.unset("spark.sql.adaptive.enabled")
    sizes = re.findall(r"maxMethodCodeSize:(\d+)", capsys.readouterr().out)
    assert len(sizes) == 2  # one fused stage on each side of the shuffle
    assert max(map(int, sizes)) < 8_000
    assert list(total.iloc[0]) == [1, *[50] * 6]


def test_the_users_own_method_limit_is_kept_and_does_not_change_the_answer(spark, table, queries):
    fused = row_of(table, **WHOLE)
    spark.conf.set(METHOD_LIMIT, "100")  # every stage is now too large to fuse, as a wide table's is
    try:
        unfused = row_of(table, **WHOLE)
        assert spark.conf.get(METHOD_LIMIT) == "100"
    finally:
        spark.conf.unset(METHOD_LIMIT)
    assert [each.method_limit for each in queries()[-3:]] == ["100"] * 3
    assert unfused["estimate"] == pytest.approx(fused["estimate"], rel=1e-9)


def test_the_method_limit_is_put_back_after_a_pass_that_fails(spark, table):
    with pytest.raises(DataError, match="no such row"):
        row_of(table, derive="w=if(key = 7, raise_error('no such row'), w)", **SETTINGS)
    assert spark.conf.get(METHOD_LIMIT, None) is None


def test_a_problem_in_the_schema_is_reported_before_any_pass(table, queries):
    with pytest.raises(DataError, match="Did you mean 'region'"):
        row_of(table, covariates=["regoin"])
    assert queries() == []


def test_a_sample_too_large_for_the_driver_is_refused_before_it_is_collected(table, queries):
    with pytest.raises(DataError, match="max_cells"):
        row_of(table, max_cells=1_000, **SETTINGS)
    assert [each.columns for each in queries()] == [{"a", "y"}]
