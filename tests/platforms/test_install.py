"""The package as users get it: outside the checkout, with the newest versions that it allows."""

import pytest

from survtmle_spark import read_results
from tests.platforms.tools import assert_answers_the_flights_question, new_python, run

pytestmark = pytest.mark.platform


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs(source, wheel, checkout, tmp_path):
    url = wheel.as_uri() if source == "wheel" else f"git+{checkout.as_uri()}"
    python = new_python(tmp_path / "env", f"survtmle-spark[demo] @ {url}")

    done = run([python.with_name("survtmle"), "demo"], cwd=tmp_path)

    assert_answers_the_flights_question(read_results(str(tmp_path / "demo-output/results")))
    assert done.stdout.rstrip().endswith("report.html")
    assert "late_minutes" in (tmp_path / "demo-output/report.html").read_text()
