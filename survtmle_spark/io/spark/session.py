"""Finding the caller's Spark session, or starting one for the command line."""

import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from survtmle_spark.errors import SurvtmleError
from survtmle_spark.io.spark import SparkSession
from survtmle_spark.io.spark.errors import suppress_spark
from survtmle_spark.redact import redact

_APP = "survtmle"
_RESULT_LIMIT = "spark.driver.maxResultSize"
_DEFAULT_RESULT_LIMIT = 2**30
_GET_JAVA = (
    "Install Java 17 or 21 (`sudo apt-get install openjdk-17-jre-headless`, or `brew install openjdk@17`) "
    "and put it on PATH or in JAVA_HOME."
)
# Set by spark-submit, for Spark Connect, and on Databricks.
_VARIABLES = ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION")
_MASTER = r"--(?:master|remote)\b|(?:^|\s)spark\.(?:master|remote)\b"
_MASTER_URL = r"local(?:\[.*)?|yarn|(?:spark|k8s|mesos)://.*"


def active_session() -> SparkSession | None:
    """The running session, classic or Connect. A process that has not imported pyspark has none."""
    module = sys.modules.get("pyspark.sql")
    if module is None:
        return None
    for source in (sys.modules.get("pyspark.sql.connect.session"), module):
        if source is not None:
            with suppress(RuntimeError):  # pyspark's way to say that there is none
                return source.SparkSession.active()
    return None


def spark_is_in_use() -> bool:
    """Whether a session is running, or Spark's configuration names a master or the Delta connector.

    It neither starts Spark nor imports it.
    """
    settings = f"{os.environ.get('PYSPARK_SUBMIT_ARGS', '')}\n{_defaults_file()}"
    return (
        active_session() is not None
        or any(name in os.environ for name in _VARIABLES)
        or re.fullmatch(_MASTER_URL, os.environ.get("MASTER", "")) is not None
        or re.search(f"{_MASTER}|io\\.delta", settings) is not None
    )


def _defaults_file() -> str:
    """The text of spark-defaults.conf, without its comments."""
    package = None if os.environ.get("SPARK_HOME") else find_spec("pyspark")
    home = Path(package.origin).parent if package and package.origin else os.environ.get("SPARK_HOME")
    folder = os.environ.get("SPARK_CONF_DIR") or (home and Path(home, "conf"))
    try:
        text = Path(folder, "spark-defaults.conf").read_text(errors="replace") if folder else ""
    except OSError:
        return ""
    return re.sub(r"(?m)^\s*[#!].*", "", text)


@contextmanager
def job_session(*, catalog: bool = False) -> Iterator[SparkSession]:
    """The running session, else one from spark-submit's settings, else a quiet local one.

    `catalog` says that the job names a table, so that a new session needs the Hive metastore.
    """
    running = active_session()
    if running is not None:
        yield running
        return
    try:
        from pyspark.sql import SparkSession
    except ImportError:
        raise SurvtmleError("This needs pyspark: pip install 'survtmle-spark[spark]'.") from None
    _silence_query_loggers()
    if "DATABRICKS_RUNTIME_VERSION" in os.environ:
        yield SparkSession.builder.getOrCreate()  # the platform's own, which a job must not stop
        return
    spark = SparkSession.builder.getOrCreate() if "SPARK_REMOTE" in os.environ else _start(catalog)
    try:
        yield spark
    finally:
        spark.stop()


def result_limit(spark: SparkSession) -> int | None:
    """The bytes that one collect may bring to the driver, or None if there is no limit."""
    limit = None
    with suppress_spark():  # Databricks serverless hides the setting
        if is_connect(spark):
            limit = spark.conf.get(_RESULT_LIMIT, None)
        else:  # the context's value applies, even if `conf.set` later changes the session's
            limit = spark.sparkContext.getConf().get(_RESULT_LIMIT)
    size = re.fullmatch(r"(\d+)([kmgtp]?)i?b?", (limit or "").strip().lower())
    if size is None:
        return _DEFAULT_RESULT_LIMIT
    return int(size[1]) * 1024 ** " kmgtp".index(size[2] or " ") or None


def is_connect(thing: object) -> bool:
    return ".connect." in type(thing).__module__


def _start(catalog: bool) -> SparkSession:
    from pyspark import SparkConf, SparkContext
    from pyspark.sql import SparkSession

    defaults = {
        "spark.app.name": _APP,
        "spark.log.level": "ERROR",  # Spark's INFO and WARN lines name URIs, credentials and all
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.legacy.parquet.nanosAsLong": "true",  # else one pandas timestamp makes a file unreadable
        "spark.python.sql.dataFrameDebugging.enabled": "false",  # it slows the building of every query
    }
    if "PYSPARK_GATEWAY_PORT" in os.environ or "--master" in os.environ.get("PYSPARK_SUBMIT_ARGS", ""):
        SparkContext._ensure_initialized()  # SparkConf sees spark-submit's settings only through the JVM
    else:
        defaults |= _local_settings()
        # Spark's workers would otherwise take the first python3 on PATH, not this environment's.
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        if SparkContext._gateway is None:
            _launch_quietly(defaults)
    # Hive is enabled only when needed: with no metastore set, it locks a folder in the working directory.
    if catalog:
        defaults["spark.sql.catalogImplementation"] = "hive"
    conf = SparkConf()
    for key, value in defaults.items():
        conf.setIfMissing(key, value)
    return SparkSession.builder.config(conf=conf).getOrCreate()


def _local_settings() -> dict[str, str]:
    return {
        "spark.master": "local[*]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.driver.memory": os.environ.get("SPARK_DRIVER_MEMORY") or f"{_heap_megabytes()}m",
        _RESULT_LIMIT: "0",  # the job checks the sample's size before it collects
        "spark.sql.shuffle.partitions": str(os.cpu_count() or 1),
    }


def _heap_megabytes() -> int:
    """A third of the memory, which leaves the rest to the fit, and between 1 and 8 GB."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows
        return 2048
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (limit := container.read_text().strip()).isdigit():
        memory = min(memory, int(limit))
    return max(1024, min(8192, memory // 3 // 2**20))


def _launch_quietly(settings: dict[str, str]) -> None:
    """Start the JVM with its output in a scratch file: some of its noise obeys no log level."""
    from pyspark import SparkConf, SparkContext
    from pyspark.java_gateway import launch_gateway

    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=str(Path(home, "bin")) if home else None):
        where = f"JAVA_HOME ({home}) holds none" if home else "there is none on PATH"
        raise SurvtmleError(f"Spark needs Java, and {where}. {_GET_JAVA}")
    conf = SparkConf().setAll(list(settings.items()))
    with tempfile.TemporaryFile() as log:
        try:
            gateway = launch_gateway(conf, popen_kwargs={"stdout": log, "stderr": log})
        except (RuntimeError, OSError) as error:
            log.seek(0)
            said = " ".join(log.read(600).decode(errors="replace").split()) or str(error)
            raise SurvtmleError(
                f"Spark did not start: {redact(said)}\nThe usual cause is an old Java. {_GET_JAVA}"
            ) from None
    SparkContext._ensure_initialized(gateway=gateway)


def _silence_query_loggers() -> None:
    """pyspark 4 prints a stack trace as JSON for each error in a query, even one that is handled."""
    with suppress(ImportError):
        from pyspark.logger import PySparkLogger

        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            PySparkLogger.getLogger(name).setLevel(logging.CRITICAL)
