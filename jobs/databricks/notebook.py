# Databricks notebook source
# MAGIC %md
# MAGIC # Estimate an effect from a catalog table
# MAGIC
# MAGIC Put the path of the survtmle-spark wheel in the next cell. Run the notebook once to get the widgets,
# MAGIC fill them in, and run it again.

# COMMAND ----------

# MAGIC %pip install "/Volumes/main/default/wheels/survtmle_spark-0.3.0-py3-none-any.whl[report]"

# COMMAND ----------

dbutils.widgets.text("table", "", "Table (catalog.schema.name)")
dbutils.widgets.text("exposure", "", "Exposure column")
dbutils.widgets.text("outcome", "", "Outcome column")
dbutils.widgets.text("covariates", "", "Covariates, with commas")
dbutils.widgets.text("id", "", "Columns that identify a row")
dbutils.widgets.text("n", "20000", "Sample size")
dbutils.widgets.dropdown("learner", "auto", ["auto", "glm", "boost"], "Learner")
dbutils.widgets.text("output", "survtmle_results", "Results table")

# COMMAND ----------

from survtmle_spark import estimate


def columns(widget: str) -> list[str]:
    return [name.strip() for name in dbutils.widgets.get(widget).split(",") if name.strip()]


result = estimate(
    "table:" + dbutils.widgets.get("table"),
    exposure=columns("exposure"),
    outcome=columns("outcome"),
    covariates=columns("covariates"),
    id=columns("id"),
    n=int(dbutils.widgets.get("n")),
    learner=dbutils.widgets.get("learner"),
    output="table:" + dbutils.widgets.get("output"),
    format="delta",
)
result

# COMMAND ----------

# MAGIC %md
# MAGIC ## Every run so far, newest first

# COMMAND ----------

runs = spark.table(dbutils.widgets.get("output"))
display(runs.drop("details").orderBy(runs.created_at.desc()))
