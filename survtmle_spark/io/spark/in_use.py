"""Whether the user is working with Spark, found out without starting or importing it."""

import os
import re
from importlib.util import find_spec
from pathlib import Path

from survtmle_spark.io.spark.session import active_session

# Set by spark-submit, for Spark Connect, and on Databricks.
_VARIABLES = ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION")
_MASTER = r"--(?:master|remote)\b|(?:^|\s)spark\.(?:master|remote)\b"
_MASTER_URL = r"local(?:\[.*)?|yarn|(?:spark|k8s|mesos)://.*"


def spark_is_in_use() -> bool:
    """Whether a session is running, or Spark's configuration names a master or the Delta connector."""
    settings = f"{os.environ.get('PYSPARK_SUBMIT_ARGS', '')}\n{_defaults()}"
    return (
        active_session() is not None
        or any(name in os.environ for name in _VARIABLES)
        or re.fullmatch(_MASTER_URL, os.environ.get("MASTER", "")) is not None
        or re.search(f"{_MASTER}|io\\.delta", settings) is not None
    )


def _defaults() -> str:
    """The text of spark-defaults.conf, without its comments."""
    package = None if os.environ.get("SPARK_HOME") else find_spec("pyspark")
    home = Path(package.origin).parent if package and package.origin else os.environ.get("SPARK_HOME")
    folder = os.environ.get("SPARK_CONF_DIR") or (home and Path(home, "conf"))
    try:
        text = Path(folder, "spark-defaults.conf").read_text(errors="replace") if folder else ""
    except OSError:
        return ""
    return re.sub(r"(?m)^\s*[#!].*", "", text)
