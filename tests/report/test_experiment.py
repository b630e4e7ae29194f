import pytest

from survtmle_spark.report.page import render_page
from survtmle_spark.report.summary import summary
from tests.report.runs import Page, edited, run

MISMATCH = "The split is broken."


def experiment(*, broken=False):
    """Two metrics with round figures: spend rises by 10%, and `left` has no lift."""
    lift = {"estimate": 0.1, "ci_lower": 0.052, "ci_upper": 0.148}
    figures = iter([(20.0, 22.0, lift, 0.42, 1e-4), (0.0, 0.1, None, 0.0, 0.3)])

    def edit(details):
        *values, details["p_adjusted"] = next(figures)
        names = ("control", "treatment", "lift", "variance_removed")
        details["comparison"] = dict(zip(names, values, strict=True)) | {"unadjusted": 1.0}
        arms = [
            {"label": "Old", "rows": 4900, "expected": 5000},
            {"label": "New", "rows": 5100, "expected": 5000},
        ]
        details["split"] = {"arms": arms, "units": "rows", "p_value": 0.0455}
        details["question"].update(reference="Old", exposed="New")
        details["warning_codes"] = ["sample_ratio_mismatch"] * broken

    rows = edited(run(exposure="noise", outcome=("spend", "left"), propensity=0.5), edit)
    numbers = {"estimate": [2, 0.1], "std_error": 0.5, "ci_lower": [1, -0.9], "ci_upper": [3, 1.1]}
    return rows.assign(**numbers, warnings=[[MISMATCH] * broken] * 2)


def as_summary(rows):
    return " ".join(summary(rows).split())


def as_page(rows):
    return Page(render_page(rows).partition("<body>")[2]).text


@pytest.mark.parametrize("shown", [as_summary, as_page])
def test_the_readout_has_a_line_for_each_metric_and_each_arm(shown):
    text = shown(experiment())

    assert "noise: New (treatment) against Old (control) Higher: spend. No clear change: left." in text
    assert (
        "metric control treatment change 95% interval variance removed "
        "spend 20.00 22.00 +10.0% +5.2% to +14.8% 42% "
        "left 0.00 0.10 0.10 -0.90 to 1.10 0%"
    ) in text
    assert "Old 4,900 49.00% 50.00% New 5,100 51.00% 50.00% The split is as planned" in text
    assert "confound" not in text


@pytest.mark.parametrize("shown", [as_summary, as_page])
def test_a_broken_split_comes_before_the_answer(shown):
    text = shown(experiment(broken=True))

    assert text.removeprefix("WARNING: ").startswith(MISMATCH)
    assert text.count(MISMATCH) == 1
    assert "is as planned" not in text
    assert "No warnings" not in text


def test_a_rise_with_no_sampling_error_is_still_a_rise():
    assert "Higher: spend." in as_summary(experiment().assign(std_error=0.0))


def test_an_experiment_has_no_plots_of_overlap_or_balance():
    plots = Page(render_page(experiment())).plot_names

    assert plots[0] == "lifts"
    assert not {"overlap", "balance", "contours"} & set(plots)
