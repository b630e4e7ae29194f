"""The manual is true: its examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from survtmle_spark import read_results
from survtmle_spark.cli import main
from tests.end_to_end import printed

pytestmark = pytest.mark.once

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", ["README.md", "docs/follow-up.md", "docs/options.md", "docs/continuous.md"])
def test_python_examples_run(page, spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), names)
    assert names["result"].to_pandas().converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("page", ["experiments", "instruments", "time-to-event"])
def test_a_guide_runs(page, tmp_path, monkeypatch):
    test_python_examples_run(f"docs/{page}.md", None, tmp_path, monkeypatch)


@pytest.mark.slow
def test_the_tutorial_shows_what_a_real_run_prints(tmp_path, monkeypatch):
    """If the product has changed on purpose, run `python -m tests.end_to_end.printed`."""
    monkeypatch.chdir(tmp_path)
    page = printed.TUTORIAL.read_text(encoding="utf-8")
    assert printed.but_for_last_digits(page, printed.with_real_output(page)) == page


def test_only_run_ids_and_last_digits_may_differ_from_the_tutorial():
    page = "Run 20260101T000000-0a0b0c0d: 1.234, 1.234, 51% of 20,000"
    real = "Run 20270101T000000-ffffffff: 1.236, 1.244, 50% of 20,001"
    assert printed.but_for_last_digits(page, real) == page.replace(
        "1.234, 51% of 20,000", "1.244, 51% of 20,001"
    )


def test_the_readmes_command_runs(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = "".join(blocks("README.md", "sh")).replace("\\\n", " ").splitlines()
    (command,) = (line for line in lines if line.startswith("survtmle run"))
    main(shlex.split(command, comments=True)[1:])
    assert read_results("results").n_rows.tolist() == [327_346]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text(encoding="utf-8"))
    lost = [anchor for name, anchor in links if anchor not in anchors(page.parent / (name or page.name))]
    assert lost == []
