"""Estimate an effect every day on Databricks serverless compute.

Needs the connection `databricks_default` and two Airflow variables, both paths in a Databricks volume:
`survtmle_wheel` (the package's wheel) and `survtmle_databricks_settings` (a YAML file).
"""

from datetime import datetime

from airflow.providers.databricks.operators.databricks import DatabricksSubmitRunOperator
from airflow.sdk import DAG

# Airflow's run id, so that a retry or a cleared run replaces its own rows. Airflow names a manual run after
# the moment it was started; if it has a logical date, that takes the moment's place.
RUN_ID = (
    "{{ 'manual__' ~ dag_run.logical_date.isoformat()"
    " if dag_run.logical_date and run_id.startswith('manual__') else run_id }}"
)
SETTINGS = "{{ var.value.survtmle_databricks_settings }}"

with DAG(
    "survtmle_databricks",
    schedule="@daily",
    start_date=datetime(2026, 1, 1),
    catchup=False,
    max_active_runs=1,  # each run takes its design from the one before
    doc_md=__doc__,
):
    DatabricksSubmitRunOperator(
        task_id="estimate",
        run_name="survtmle",
        databricks_conn_id="databricks_default",
        tasks=[
            {
                "task_key": "estimate",
                "environment_key": "survtmle",
                "python_wheel_task": {
                    "package_name": "survtmle_spark",
                    "entry_point": "survtmle",
                    "parameters": ["run", "--config", SETTINGS, "--run-id", RUN_ID],
                },
            }
        ],
        environments=[
            {
                "environment_key": "survtmle",
                "spec": {"environment_version": "4", "dependencies": ["{{ var.value.survtmle_wheel }}"]},
            }
        ],
        retries=2,
    )
