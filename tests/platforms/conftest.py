import os
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.platforms import standalone
from tests.platforms.tools import ROOT, UV, run


@pytest.fixture(scope="session")
def customers(tmp_path_factory):
    """A Parquet table of 16 files, in which treatment adds 2 to spend and age confounds it."""
    rng = np.random.default_rng(7)
    size = 48_000
    age = rng.uniform(20, 70, size)
    region = rng.choice(["north", "south", "west"], size)
    treated = rng.random(size) < 1 / (1 + np.exp(3 - age / 20))
    spend = 2 * treated + age / 10 + (region == "west") + rng.normal(0, 1 + treated)
    table = pd.DataFrame(
        {"customer": np.arange(size), "age": age, "region": region, "treated": treated, "spend": spend}
    )
    folder = tmp_path_factory.mktemp("customers")
    for part in range(16):
        table.iloc[part::16].to_parquet(folder / f"part-{part}.parquet", index=False)
    return folder


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with standalone.start(tmp_path_factory.mktemp("cluster")) as started:
        yield started


@pytest.fixture(scope="session")
def checkout(tmp_path_factory):
    """A git repository that holds the working tree, uncommitted changes included."""
    folder = tmp_path_factory.mktemp("checkout")
    listed = run(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], cwd=ROOT)
    for name in listed.stdout.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=", "-c", f"core.hooksPath={os.devnull}"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "The working tree"]):
        run([*git, *step], cwd=folder)
    return folder


@pytest.fixture(scope="session")
def wheel(checkout, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run([UV, "build", "--wheel", "--out-dir", folder], cwd=checkout)
    (built,) = folder.glob("*.whl")
    return built
