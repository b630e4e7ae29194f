"""What all tests share: a small appetite for CPU, one Spark session, and two options."""

import os
import sys

import pytest

# Set before numpy loads, and inherited by the commands that tests start. Their arrays are small and their
# JVMs short-lived, so thread pools and the optimising compiler cost more than they save.
for pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(pool, "1")
os.environ.setdefault(
    "SPARK_SUBMIT_OPTS", "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"
)
os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"


def pytest_addoption(parser):
    parser.addoption(
        "--connect",
        action="store_true",
        help="make the spark fixture a Spark Connect session, restricted like Databricks serverless",
    )
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")


def pytest_configure():
    from hypothesis import HealthCheck, settings

    # The same examples in every run, however busy the machine.
    settings.register_profile(
        "steady", deadline=None, derandomize=True, suppress_health_check=[HealthCheck.too_slow]
    )
    settings.load_profile("steady")


def pytest_ignore_collect(collection_path, config):
    """The platform tests import packages that only `make test-platforms` installs."""
    if collection_path.name == "platforms" and "not platform" in config.getoption("markexpr"):
        return True
    return None


def fail_if_skipped(report, config):
    if report.skipped and config.getoption("--no-skips") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"--no-skips: {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return fail_if_skipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return fail_if_skipped((yield), collector.config)


@pytest.fixture(scope="session")
def spark(request, tmp_path_factory):
    from pyspark.sql import SparkSession

    from tests import serverless

    builder = (
        SparkSession.builder.config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.sql.shuffle.partitions", "1")
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        if request.config.getoption("--connect"):
            session = serverless.start(builder)
        else:
            session = builder.master("local[2]").getOrCreate()
    yield session
    session.stop()
