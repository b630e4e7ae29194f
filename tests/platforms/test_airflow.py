"""The DAGs of jobs/airflow, run by `airflow dags test` in Airflow's own environment."""

import json
import os
import re
import sys
import threading
from datetime import datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest
from databricks.bundles.jobs import JobEnvironment, Task

from survtmle_spark import read_results
from tests.platforms.tools import AIRFLOW, JOB, ROOT, SPARK_HOME, environment, run

pytestmark = pytest.mark.platform


@pytest.fixture(scope="module")
def airflow(tmp_path_factory):
    """Runs an airflow command against one fresh SQLite database."""
    home = tmp_path_factory.mktemp("airflow")

    def command(*arguments, cwd=home, program=AIRFLOW, dags=ROOT / "jobs/airflow", **variables):
        env = environment(
            PATH=os.pathsep.join([str(AIRFLOW.parent), str(SPARK_HOME / "bin"), os.environ["PATH"]]),
            AIRFLOW_HOME=home,
            AIRFLOW__CORE__DAGS_FOLDER=dags,
            AIRFLOW__CORE__LOAD_EXAMPLES="false",
            AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT=0,
            AIRFLOW__CORE__DEFAULT_TASK_RETRY_DELAY=0,
            **variables,
        )
        return run([program, *arguments], cwd=cwd, env=env)

    command("db", "migrate")
    return command


def test_a_day_run_twice_is_one_run_and_reuses_the_design_of_the_day_before(airflow, tmp_path):
    def run_day(day):
        airflow(
            *("dags", "test", "survtmle_daily", day),
            cwd=tmp_path,
            AIRFLOW_CONN_SPARK_DEFAULT=json.dumps({"conn_type": "spark", "host": "local[2]"}),
            AIRFLOW_VAR_SURVTMLE_JOB=JOB,
            AIRFLOW_VAR_SURVTMLE_SETTINGS=ROOT / "conf/daily.yaml",
            AIRFLOW_VAR_SURVTMLE_PYTHON=sys.executable,
        )
        return read_results(str(tmp_path / "results")).set_index("run_id").sort_index()

    first, second = "manual__2026-03-01T00:00:00+00:00", "manual__2026-03-02T00:00:00+00:00"
    run_day("2026-03-01")
    before = run_day("2026-03-02")
    after = run_day("2026-03-02")

    assert list(after.index) == [first, second]
    assert after.created_at[first] == before.created_at[first]
    assert after.created_at[second] > before.created_at[second]
    assert after.estimate[second] == pytest.approx(before.estimate[second])
    assert json.loads(after.details[first])["settings"]["as_of"].startswith("2026-03-01")
    assert json.loads(after.details[first])["design"]["pilot_n"] > 0
    design = json.loads(before.details[second])["design"]
    assert (design["kind"], design["reused_from"], design["pilot_n"]) == ("reuse", first, 0)


def test_a_weeks_model_scores_each_days_table(airflow, tmp_path):
    """An offer costs 1, and gains 2 from the young and nothing from the old."""
    rng = np.random.default_rng(0)
    young, offer = rng.random((2, 4_000)) < 0.5
    past = {"key": range(4_000), "young": young, "offer": offer, "spend": rng.normal(2 * young * offer)}
    pd.DataFrame(past).to_parquet(tmp_path / "past.parquet")
    question = {"exposure": "offer", "outcome": "spend", "covariates": "young", "id": "key", "cost": 1}
    settings = question | {"input": "past.parquet", "learner": "glm", "output": "results"}
    (tmp_path / "settings.yaml").write_text(json.dumps(settings))

    def run_dag(name, day):
        airflow(
            *("dags", "test", name, day),
            cwd=tmp_path,
            AIRFLOW_CONN_SPARK_DEFAULT=json.dumps({"conn_type": "spark", "host": "local[2]"}),
            AIRFLOW_VAR_SURVTMLE_JOB=JOB,
            AIRFLOW_VAR_SURVTMLE_PREDICT_JOB=JOB.with_name("predict.py"),
            AIRFLOW_VAR_SURVTMLE_SETTINGS="settings.yaml",
            AIRFLOW_VAR_SURVTMLE_PYTHON=sys.executable,
            AIRFLOW_VAR_SURVTMLE_MODEL="model.json",
            AIRFLOW_VAR_SURVTMLE_TO_SCORE="today.parquet",
            AIRFLOW_VAR_SURVTMLE_PREDICTIONS="offers",
        )

    run_dag("survtmle_fit_weekly", "2026-03-01")
    for day, today in {"2026-03-02": {1: True, 2: False}, "2026-03-03": {2: True, 3: False}}.items():
        pd.DataFrame({"key": today.keys(), "young": today.values()}).to_parquet(tmp_path / "today.parquet")
        run_dag("survtmle_score_daily", day)
        assert pd.read_parquet(tmp_path / "offers").set_index("key").best.to_dict() == today


PRODUCER = """
from airflow.sdk import DAG, Asset, task

with DAG("producer"):
    task(lambda: None, task_id="write", outlets=[Asset("events")])()
"""


def test_the_documented_filter_is_the_day_that_ended_by_the_clock_or_by_an_asset(airflow, tmp_path):
    (where,) = re.findall(r'"--where",\s.*', (ROOT / "docs/platforms/airflow.md").read_text())
    daily = (ROOT / "jobs/airflow/survtmle_daily.py").read_text()
    daily = daily.replace('"--config"', f'{where} "--config"').replace("retries=2", 'pool="none"')
    by_asset = daily.replace('"@daily"', '[Asset("events")]').replace("import DAG", "import DAG, Asset")
    for name, text in {"by_clock": daily, "by_asset": by_asset, "producer": PRODUCER}.items():
        (tmp_path / f"{name}.py").write_text(text.replace("survtmle_daily", name))

    airflow(
        *(ROOT / "tests/platforms/scheduling.py", tmp_path / "runs.json"),
        program=AIRFLOW.with_name("python"),
        dags=tmp_path,
        AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION="false",
        AIRFLOW__CORE__PARALLELISM=1,
    )

    runs = json.loads((tmp_path / "runs.json").read_text())
    for dag, kind in (("by_clock", "scheduled"), ("by_asset", "asset_triggered")):
        run_id, began, arguments = runs[dag]
        day = f"event_date = DATE '{datetime.fromisoformat(began).date() - timedelta(days=1)}'"
        assert run_id.startswith(kind)
        assert arguments[:-1] == ["--where", day, "--config", "settings.yaml", "--run-id", run_id, "--as-of"]
        assert abs(datetime.fromisoformat(arguments[-1]) - datetime.fromisoformat(began)) < timedelta(days=1)


@pytest.fixture
def workspace():
    """A stand-in for Databricks' Jobs API, where every run succeeds. Gives its port and the requests."""
    submitted = []
    state = {"life_cycle_state": "TERMINATED", "result_state": "SUCCESS", "state_message": ""}

    class JobsApi(BaseHTTPRequestHandler):
        def do_POST(self):
            submitted.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.do_GET()

        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"run_id": 1, "run_page_url": "/runs/1", "state": state}).encode())

    with HTTPServer(("127.0.0.1", 0), JobsApi) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port, submitted
        server.shutdown()


def test_the_databricks_dag_submits_a_valid_wheel_task(airflow, workspace):
    port, submitted = workspace
    connection = {"conn_type": "databricks", "schema": "http", "host": "127.0.0.1", "port": port}

    airflow(
        *("dags", "test", "survtmle_databricks", "2026-03-01"),
        AIRFLOW_CONN_DATABRICKS_DEFAULT=json.dumps(connection | {"password": "any-token"}),
        AIRFLOW_VAR_SURVTMLE_WHEEL="/Volumes/a/b/c/survtmle.whl",
        AIRFLOW_VAR_SURVTMLE_DATABRICKS_SETTINGS="/Volumes/a/b/c/daily.yaml",
    )

    (request,) = submitted
    task, runtime = Task.from_dict(*request["tasks"]), JobEnvironment.from_dict(*request["environments"])
    assert task.python_wheel_task.parameters == [
        *("run", "--config", "/Volumes/a/b/c/daily.yaml"),
        *("--run-id", "manual__2026-03-01T00:00:00+00:00"),
    ]
    assert task.environment_key == runtime.environment_key
    assert runtime.spec.dependencies == ["/Volumes/a/b/c/survtmle.whl"]
