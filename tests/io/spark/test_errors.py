import pytest

from survtmle_spark.errors import DataError
from survtmle_spark.io.spark.errors import user_errors


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("id +* 1", "PARSE_SYNTAX_ERROR"),
        ("idd + 1", r"`idd` cannot be resolved. Did you mean.*`id`"),
        ("pmod(id, 2, 3)", "WRONG_NUM_ARGS"),
        ("`s3a://key:secret@bucket/x`", r"s3a://\*\*\*@bucket"),
    ],
)
def test_bad_sql_becomes_one_short_line(spark, expression, message):
    with pytest.raises(DataError, match=message) as refusal, user_errors("deriving x"):
        spark.range(0, 1, 1, 1).selectExpr(expression).collect()
    assert str(refusal.value).startswith("Spark stopped while deriving x: ")
    assert "\n" not in str(refusal.value) and len(str(refusal.value)) < 400


@pytest.mark.parametrize(
    ("expression", "cure"),
    [
        ("1 / id", "try_divide"),
        ("int(concat('x', id))", "try_cast"),
        ("9223372036854775807 + (id + 1)", "double"),
    ],
)
def test_ansi_errors_name_their_cure(spark, expression, cure):
    before = spark.sql("SET spark.sql.ansi.enabled").collect()[0][1]
    spark.sql("SET spark.sql.ansi.enabled = true").collect()
    try:
        with pytest.raises(DataError, match=cure), user_errors("counting"):
            spark.range(0, 1, 1, 1).selectExpr(expression).collect()
    finally:
        spark.sql(f"SET spark.sql.ansi.enabled = {before}").collect()


def test_other_failures_pass():
    from pyspark.errors import PySparkException

    for error in (PySparkException("ExecutorLostFailure"), KeyError("[DIVIDE_BY_ZERO]")):
        with pytest.raises(type(error)), user_errors("counting"):
            raise error


def test_a_draw_that_is_too_large_for_the_driver_names_its_cure():
    from pyspark.errors import PySparkException

    said = (
        "Job aborted due to stage failure: Total size of serialized results of 2 tasks (3.1 MiB) is bigger "
        "than spark.driver.maxResultSize (1024.0 KiB)\n\tat org.apache.spark.scheduler.DAGScheduler"
    )
    with (
        pytest.raises(DataError, match=r"\(1024.0 KiB\)\. .* Lower `score_n` or `n`"),
        user_errors("drawing"),
    ):
        raise PySparkException(said)
