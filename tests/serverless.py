"""A local Spark Connect session that refuses our code what Databricks serverless refuses.

Only calls made from the package or the notebook are refused: tests, and pyspark itself, may still set
properties. The restrictions last as long as the process.
"""

import functools
import socket
import sys
import warnings

import pytest

# The notebook is run under the second name.
RESTRICTED_MODULES = ("survtmle_spark", "notebook")


def start(builder):
    from pyspark.sql.connect.client.core import DefaultChannelBuilder

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # A local client has no setting for its server's port, and two test runs must not share the default.
    DefaultChannelBuilder.default_port = staticmethod(lambda: port)
    restrict()
    with warnings.catch_warnings():
        # pyspark starts the server with these properties, then tries to set them again from the client.
        warnings.filterwarnings("ignore", "Failed to set spark")
        return (
            builder.remote("local[2]")
            .config("spark.connect.grpc.binding.address", "127.0.0.1")
            .config("spark.connect.grpc.binding.port", str(port))
            .getOrCreate()
        )


def restrict():
    from pyspark.errors import AnalysisException
    from pyspark.sql.connect.catalog import Catalog
    from pyspark.sql.connect.conf import RuntimeConf
    from pyspark.sql.connect.dataframe import DataFrame
    from pyspark.sql.connect.session import SparkSession

    def forbidden(name):
        pytest.fail(f"{name} is forbidden on serverless")  # `except Exception` does not catch this

    def unavailable(name):
        raise AnalysisException(f"[CONFIG_NOT_AVAILABLE] {name} is refused on serverless")

    guard(DataFrame, ["cache", "persist", "unpersist", "checkpoint", "localCheckpoint"], forbidden)
    guard(Catalog, ["cacheTable", "uncacheTable", "clearCache", "refreshTable"], forbidden)
    guard(SparkSession, ["stop"], forbidden)
    guard(RuntimeConf, ["set", "unset"], forbidden)
    guard(RuntimeConf, ["get", "isModifiable"], unavailable)


def guard(owner, names, refuse):
    def guarded(method):
        @functools.wraps(method)
        def call(*args, **kwargs):
            caller = sys._getframe(1).f_globals.get("__name__", "")
            if caller.partition(".")[0] in RESTRICTED_MODULES:
                refuse(f"{owner.__name__}.{method.__name__}")
            return method(*args, **kwargs)

        return call

    for name in names:
        setattr(owner, name, guarded(getattr(owner, name)))
