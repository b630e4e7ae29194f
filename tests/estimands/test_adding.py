"""The estimand of two responses in docs/architecture.md works as one more file, with no other change."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from survtmle_spark import read_results
from tests.tables import ATE, assert_near, confounded

ROOT = Path(__file__).parents[2]
PROGRAM = """
from survtmle_spark import SettingsError, estimate

asked = dict(exposure="a", outcome=["y", "event"], covariates=["w", "chance"], learner="glm", n=3_000)
features = dict(by="region", whole_table=True, score_n=6_000)
print(estimate("table.parquet", **asked, **features, estimand=["icer", "ate"], output="results"))
try:
    estimate("table.parquet", **asked, estimand="icer", missing="model")
except SettingsError as error:
    print(error)
"""


@pytest.mark.slow
def test_an_estimand_of_two_responses_is_one_file(tmp_path):
    package = shutil.copytree(ROOT / "survtmle_spark", tmp_path / "survtmle_spark")
    manual = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    (example,) = re.findall(r'```text\n(""".*?)```', manual, re.DOTALL)
    (package / "estimands" / "icer.py").write_text(example, encoding="utf-8")
    confounded(40_000).to_parquet(tmp_path / "table.parquet")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    printed = subprocess.check_output(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, text=True
    )

    rows = read_results(tmp_path / "results")
    ratios, (on_y, on_event) = rows[rows.estimand == "icer"], rows[rows.subgroup.isna()].estimate[1:]
    assert len(ratios) == 4 and ratios.estimate.iloc[0] == pytest.approx(on_y / on_event)
    for _, row in ratios.iterrows():
        assert_near(row, ATE / 0.2, std_error_below=0.7)
    assert "Each unit that a gains takes" in printed
    assert "`missing: model` does not work with `icer`" in printed
