"""A standalone Spark cluster on loopback: a master and two workers of one core each."""

import contextlib
import os
import socket
import subprocess
import sys
from dataclasses import dataclass

import psutil

from tests.platforms.tools import JOB, ROOT, SPARK_HOME, environment, free_port, wait_for


@dataclass(frozen=True)
class Cluster:
    url: str
    workers: list[subprocess.Popen]

    def submit_command(self, arguments, *, properties=ROOT / "conf/spark/standalone.conf", options=()):
        """The spark-submit line for jobs/run.py. What is set here overrides the properties file."""
        return [
            str(word)
            for word in [
                *(SPARK_HOME / "bin/spark-submit", "--properties-file", properties),
                *("--master", self.url, "--deploy-mode", "client"),
                *conf(
                    {
                        "spark.ui.enabled": "false",
                        "spark.cores.max": 2,
                        "spark.scheduler.minRegisteredResourcesRatio": 1,
                        "spark.executor.extraJavaOptions": os.environ["SPARK_SUBMIT_OPTS"],
                    }
                ),
                *options,
                *(JOB, *arguments),
            ]
        ]

    def executors(self, application):
        """The application's executor processes, by executor id."""
        found = {}
        for worker in self.workers:
            for child in psutil.Process(worker.pid).children():
                with contextlib.suppress(psutil.NoSuchProcess):
                    words = child.cmdline()
                    if application in words:
                        found[words[words.index("--executor-id") + 1]] = child
        return found


def conf(properties):
    return [word for name, value in properties.items() for word in ("--conf", f"{name}={value}")]


def pythons(driver=sys.executable, executors="/no/python/here"):
    """Options that choose the Pythons. By default an executor that starts one fails."""
    return conf({"spark.pyspark.driver.python": driver, "spark.pyspark.python": executors})


@contextlib.contextmanager
def start(folder):
    port = free_port()
    url = f"spark://127.0.0.1:{port}"
    with contextlib.ExitStack() as running:
        master = running.enter_context(daemon("master.Master", folder / "master", ["--port", port]))
        wait_for(lambda: is_listening(port), master)
        size = ["--cores", 1, "--memory", "2g"]
        workers = [
            running.enter_context(daemon("worker.Worker", home, [*size, "--work-dir", home, url]))
            for home in (folder / "worker-1", folder / "worker-2")
        ]
        yield Cluster(url, workers)


@contextlib.contextmanager
def daemon(name, home, arguments):
    home.mkdir()
    command = [SPARK_HOME / "bin/spark-class", f"org.apache.spark.deploy.{name}"]
    options = os.environ["SPARK_SUBMIT_OPTS"] + " -Dspark.master.rest.enabled=false"
    with (home / "log").open("w") as log:
        process = subprocess.Popen(
            [str(word) for word in [*command, "--host", "127.0.0.1", "--webui-port", 0, *arguments]],
            cwd=home,
            env=environment(SPARK_HOME=SPARK_HOME, SPARK_DAEMON_JAVA_OPTS=options),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
        )
    try:
        yield process
    finally:
        kill_with_children(process)


def kill_with_children(process):
    if process.poll() is None:
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        process.wait()
        for child in children:
            with contextlib.suppress(psutil.NoSuchProcess):
                child.kill()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
