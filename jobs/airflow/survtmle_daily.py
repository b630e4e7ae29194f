"""Estimate an effect every day with spark-submit.

Needs the connection `spark_default` and three Airflow variables, all paths on the Airflow worker:
`survtmle_job` (jobs/run.py), `survtmle_settings` (a YAML file) and `survtmle_python` (a Python that has
survtmle-spark).
"""

from datetime import datetime

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG

# Airflow's run id, so that a retry or a cleared run replaces its own rows. Airflow names a manual run after
# the moment it was started; if it has a logical date, that takes the moment's place.
RUN_ID = (
    "{{ 'manual__' ~ dag_run.logical_date.isoformat()"
    " if dag_run.logical_date and run_id.startswith('manual__') else run_id }}"
)
# The date that the data stand for, so that a backfill takes its own place in the report's history.
AS_OF = "{{ (dag_run.logical_date or dag_run.run_after).isoformat() }}"

with DAG(
    "survtmle_daily",
    schedule="@daily",
    start_date=datetime(2026, 1, 1),
    catchup=False,
    max_active_runs=1,  # each run takes its design from the one before
    doc_md=__doc__,
):
    SparkSubmitOperator(
        task_id="estimate",
        name="survtmle",
        conn_id="spark_default",
        application="{{ var.value.survtmle_job }}",
        application_args=[
            "--config",
            "{{ var.value.survtmle_settings }}",
            "--run-id",
            RUN_ID,
            "--as-of",
            AS_OF,
        ],
        env_vars={"PYSPARK_DRIVER_PYTHON": "{{ var.value.survtmle_python }}"},
        durable=False,  # a retry submits again, which is safe
        retries=2,
    )
