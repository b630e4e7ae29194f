"""Fit an effect model every week, and score a table with it every day.

Needs the connection `spark_default` and the variables of survtmle_daily.py, and four more:
`survtmle_predict_job` (jobs/predict.py), `survtmle_model` (a JSON file that all workers can reach),
`survtmle_to_score` (the table to score) and `survtmle_predictions` (the table to write).
The settings must name an `id`. Run the weekly DAG once before the daily one.
"""

from datetime import datetime

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG

OF_A_DAG = {"start_date": datetime(2026, 1, 1), "catchup": False, "max_active_runs": 1, "doc_md": __doc__}
OF_A_TASK = {
    "name": "survtmle",
    "conn_id": "spark_default",
    "env_vars": {"PYSPARK_DRIVER_PYTHON": "{{ var.value.survtmle_python }}"},
    "durable": False,  # a retry submits again, which is safe
    "retries": 2,
}

# The model's file is replaced in one step, so a day that overlaps the fit reads the old model or the new.
with DAG("survtmle_fit_weekly", schedule="@weekly", **OF_A_DAG):
    SparkSubmitOperator(
        task_id="fit",
        application="{{ var.value.survtmle_job }}",
        application_args=[
            *("--config", "{{ var.value.survtmle_settings }}"),
            *("--model-output", "{{ var.value.survtmle_model }}"),
            *("--run-id", "{{ run_id }}"),
        ],
        **OF_A_TASK,
    )

with DAG("survtmle_score_daily", schedule="@daily", **OF_A_DAG):
    SparkSubmitOperator(
        task_id="score",
        application="{{ var.value.survtmle_predict_job }}",
        application_args=[
            *("--model", "{{ var.value.survtmle_model }}"),
            *("--input", "{{ var.value.survtmle_to_score }}"),
            *("--output", "{{ var.value.survtmle_predictions }}"),
        ],
        **OF_A_TASK,
    )
