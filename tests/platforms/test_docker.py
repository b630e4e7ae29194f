"""docker/ without an engine: the Dockerfile's steps are followed in a folder that stands for the image."""

import json
import os
import re
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml

from survtmle_spark import read_results
from tests.platforms.tools import ROOT, assert_answers_the_flights_question, environment, run

pytestmark = pytest.mark.platform

DOCKERFILE = (ROOT / "docker/Dockerfile").read_text()
COMPOSE = ROOT / "docker/compose.yaml"


def instructions(dockerfile):
    lines = dockerfile.replace("\\\n", " ").splitlines()
    return [line.split(maxsplit=1) for line in lines if line and not line.startswith("#")]


def moved(text, root):
    """The text with the image's own folders moved under root."""
    return re.sub(r"/opt/survtmle\b|/data\b", lambda folder: f"{root}{folder[0]}", text)


@dataclass
class Image:
    root: Path
    workdir: Path
    env: dict


@pytest.fixture(scope="module")
def image(checkout, tmp_path_factory):
    root = tmp_path_factory.mktemp("image")
    (root / "python").symlink_to(Path(sys.executable).resolve())  # as in the base image: no packages of ours
    built = Image(root, root, environment(PATH=f"{root}{os.pathsep}{os.environ['PATH']}"))
    for word, rest in instructions(moved(DOCKERFILE, root)):
        if word == "WORKDIR":
            built.workdir = Path(rest)
            built.workdir.mkdir(parents=True)
        elif word == "ENV":
            name, value = rest.split("=")
            built.env[name] = value.replace("$PATH", built.env["PATH"])
        elif word == "COPY":
            *sources, target = rest.split()
            for source in sources:
                copy(checkout / source, built.workdir / target)
        elif word == "RUN" and not rest.startswith("apt-get"):  # that step would change this machine
            run(["sh", "-c", re.sub(r"^--mount=\S+", "", rest)], cwd=built.workdir, env=built.env)
    yield built
    shutil.rmtree(root)


def copy(source, folder):
    if source.is_dir():
        shutil.copytree(source, folder)
    else:
        folder.mkdir(exist_ok=True)
        shutil.copy(source, folder)


def test_the_default_command_runs_the_demo(image):
    last = dict(instructions(DOCKERFILE))

    run([*json.loads(last["ENTRYPOINT"]), *json.loads(last["CMD"])], cwd=image.workdir, env=image.env)

    assert_answers_the_flights_question(read_results(str(image.workdir / "demo-output/results")))


def test_the_compose_job_runs_the_flights_on_a_cluster(image, cluster):
    job = yaml.safe_load(moved(COMPOSE.read_text(), image.root))["services"]["job"]
    command = [
        word.replace("spark://master:7077", cluster.url) for word in job["entrypoint"] + job["command"]
    ]

    run(command, cwd=image.workdir, env=image.env | job["environment"])

    assert_answers_the_flights_question(read_results(str(image.workdir / "results")))


def test_the_image_runs_as_the_user_that_it_creates():
    (uid,) = re.findall(r"useradd --uid (\d+)", DOCKERFILE)
    assert dict(instructions(DOCKERFILE))["USER"] == uid != "0"


def test_the_build_context_holds_what_is_copied():
    kept = set((ROOT / "docker/Dockerfile.dockerignore").read_text().split())
    copied = [rest.split()[:-1] for word, rest in instructions(DOCKERFILE) if word == "COPY"]
    assert {f"!{source}" for sources in copied for source in sources} <= kept


def test_the_compose_file_follows_its_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE]
    assert "ok" in run(check, cwd=ROOT).stdout
