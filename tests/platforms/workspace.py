"""Plays a Databricks workspace in a process of its own: one restricted Connect session, with Delta.

    python -m tests.platforms.workspace PLAN.json

It loads a catalog table, runs the notebook's cells and then the wheel task, and writes what each gave to
outcome.json.
"""

import ast
import json
import os
import sys
from importlib.metadata import distribution
from pathlib import Path
from types import SimpleNamespace

from pyspark.sql import SparkSession

from tests import serverless
from tests.platforms.tools import ROOT


class Widgets:
    """dbutils.widgets, after a user has typed these values."""

    def __init__(self, typed):
        self.typed = typed
        self.values = {}

    def text(self, name, default, label=None):
        self.values[name] = self.typed.get(name, default)

    def dropdown(self, name, default, choices, label=None):
        self.text(name, default)
        assert self.values[name] in choices

    def get(self, name):
        return self.values[name]


def run_notebook(spark, typed):
    """Returns what the notebook shows: the value that ends a cell, and what it gives to `display`."""
    header, source = (ROOT / "jobs/databricks/notebook.py").read_text().split("\n", 1)
    assert header == "# Databricks notebook source"
    shown = []
    names = {
        "__name__": "notebook",
        "spark": spark,
        "dbutils": SimpleNamespace(widgets=Widgets(typed)),
        "display": shown.append,
    }
    for cell in source.split("# COMMAND ----------"):
        statements = ast.parse(cell).body
        ending = statements.pop() if statements and isinstance(statements[-1], ast.Expr) else None
        exec(compile(ast.Module(statements, []), "notebook", "exec"), names)
        if ending and (value := eval(ast.unparse(ending), names)) is not None:
            shown.append(value)
    return shown


def run_wheel_task(package_name, entry_point, parameters):
    """As Databricks does it: any exception fails the task, even SystemExit(0)."""
    (entry,) = distribution(package_name).entry_points.select(name=entry_point)
    sys.argv = [package_name, *parameters]
    entry.load()()


def rows(frame):
    return [row.asDict() for row in frame.collect()]


def main():
    plan = json.loads(Path(sys.argv[1]).read_text())
    spark = serverless.start(
        SparkSession.builder.config("spark.ui.enabled", "false")
        .config("spark.jars", os.environ["SURVTMLE_TEST_DELTA_JARS"])
        .config("spark.sql.extensions", "io.delta.sql.DeltaSparkSessionExtension")
        .config("spark.sql.catalog.spark_catalog", "org.apache.spark.sql.delta.catalog.DeltaCatalog")
        .config("spark.sql.shuffle.partitions", "1")
        .config("spark.databricks.delta.snapshotPartitions", "1")
    )
    spark.read.parquet(plan["data"]).write.format("delta").saveAsTable("customers")

    result, runs = run_notebook(spark, plan["widgets"])
    outcome = {"html": result._repr_html_(), "displayed": rows(runs)}
    for task in plan["tasks"]:
        run_wheel_task(**task)
    outcome["scheduled"] = rows(spark.table("scheduled").orderBy("run_id"))
    Path("outcome.json").write_text(json.dumps(outcome, default=str))
    spark.stop()


if __name__ == "__main__":
    main()
