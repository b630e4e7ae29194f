import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from survtmle_spark.io.spark.session import active_session, job_session, result_limit

START = """
import sys
from survtmle_spark.errors import SurvtmleError
from survtmle_spark.engines import opening
from survtmle_spark.results.storage import results
from survtmle_spark.results.storage import checks, whole_tables
from survtmle_spark.io.spark.session import active_session
from survtmle_spark.io.spark.session import job_session
assert active_session() is None and "pyspark" not in sys.modules
{before}
try:
    with job_session() as spark:
        context = spark.sparkContext
        assert context.pythonExec == sys.executable
        print(context.master, context.uiWebUrl, context.getConf().get("spark.driver.host"))
    print(active_session())
except SurvtmleError as error:
    print(error)
"""


def start(tmp_path, before="", **variables):
    environment = {name: value for name, value in os.environ.items() if "SPARK_REMOTE" not in name}
    environment.pop("SPARK_CONNECT_MODE_ENABLED", None)
    environment.pop("PYSPARK_PYTHON", None)
    command = [sys.executable, "-c", START.format(before=before)]
    done = subprocess.run(command, env=environment | variables, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_a_running_session_is_used_and_left_running(spark):
    with job_session() as session:
        assert session is spark
    assert active_session() is spark


@pytest.mark.slow
def test_a_new_session_is_local_silent_and_stopped_afterwards(tmp_path):
    assert start(tmp_path) == "local[*] None 127.0.0.1\nNone\n"
    assert not any(tmp_path.iterdir())


@pytest.mark.once
def test_a_missing_pyspark_is_named(tmp_path):
    assert "pip install 'survtmle-spark[spark]'" in start(tmp_path, "sys.modules['pyspark'] = None")


@pytest.mark.once
def test_a_missing_or_old_java_is_named(tmp_path):
    assert "Spark needs Java" in start(tmp_path, JAVA_HOME=str(tmp_path))
    java = tmp_path / "bin" / "java"
    java.parent.mkdir()
    java.write_text("#!/bin/sh\necho java.lang.UnsupportedClassVersionError >&2\nexit 1\n")
    java.chmod(0o755)
    said = start(tmp_path, JAVA_HOME=str(tmp_path))
    assert "UnsupportedClassVersionError" in said and "Install Java 17" in said


@pytest.mark.parametrize(
    ("setting", "limit"), [("0", None), ("512m", 2**29), ("4GB", 2**32), ("1000", 1_000), (None, 2**30)]
)
def test_the_result_limit_is_read_as_spark_reads_a_size(setting, limit):
    context = SimpleNamespace(getConf=lambda: {"spark.driver.maxResultSize": setting})
    assert result_limit(SimpleNamespace(sparkContext=context)) == limit


def test_the_result_limit_is_sparks_default_where_it_is_unset_or_hidden(spark):
    assert result_limit(spark) == 2**30
