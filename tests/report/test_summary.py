import json
import re
import subprocess
import sys

import pandas as pd
import pytest

from survtmle_spark import estimate_from_sample
from survtmle_spark.report.summary import summary
from survtmle_spark.report.text import display_width
from tests.report.runs import SCRIPT, customers, edited, run, with_mixtures

BINARY = ("ate", "att", "atc", "risk_ratio", "odds_ratio", "mean_exposed", "mean_unexposed")


def said(rows):
    return " ".join(summary(rows).split())


def test_one_estimate():
    rows = run().assign(estimate=2.01234, std_error=0.051, ci_lower=1.9124, ci_upper=2.1123)
    text = said(edited(rows, lambda details: details["precision"].update(gain=2.04)))

    assert text.startswith(
        "Setting treated to yes rather than no changes the mean of spend by +2.012 "
        "(95% interval 1.912 to 2.112). Adjusted for age."
    )
    assert "4,800 eligible, 1,500 sampled. 1,200 excluded for missing values (age: 1,200)." in text
    assert "Optimal over 2 strata of treated" in text
    assert "a uniform draw would need 2.0 times as many rows, about 3,100." in text
    assert "Run first" in text
    assert "Warnings - 20% of the rows were dropped" in text


@pytest.mark.parametrize(
    ("estimand", "opening"),
    [
        ("ate", "Setting treated to yes rather than no changes the chance of left by +0."),
        ("att", "Among rows where treated is yes, setting"),
        ("atc", "Among rows where treated is no, setting"),
        ("risk_ratio", "Setting treated to yes rather than no multiplies the chance of left by"),
        ("odds_ratio", "Setting treated to yes rather than no multiplies the odds of left by"),
        ("mean_exposed", "If treated were yes in every row, the chance of left would be 0."),
        ("mean_unexposed", "If treated were no in every row, the chance of left would be 0."),
    ],
)
def test_the_sentence_fits_the_estimand(estimand, opening):
    rows = run(outcome="left", estimand=BINARY)
    text = said(rows[rows["estimand"] == estimand])

    assert text.startswith(opening)
    assert ("Standard error of the logarithm" in text) == estimand.endswith("ratio")


def test_a_users_own_estimand_goes_by_its_name():
    rows = edited(run(), lambda details: details.update(estimand={"name": "shift {1}", "built_in": False}))
    assert said(rows.assign(estimand="shift {1}")).startswith(
        "The estimate of shift {1}, for treated and spend"
    )


def test_several_estimands_are_a_table_in_which_means_have_no_p_value():
    lines = {
        line.split()[0]: line for line in summary(run(outcome="left", estimand=BINARY)).splitlines() if line
    }

    assert lines.keys() >= set(BINARY)
    assert lines["ate"].split()[5] == "<0.0001"
    assert lines["mean_exposed"].split()[5] == "–"


def test_an_interval_that_includes_no_effect_is_called_so():
    assert "includes 0, so the data are compatible with no effect" in said(run().assign(ci_lower=-1.0))
    assert "no effect" not in said(run())


def test_exposures_are_ranked_by_evidence_and_not_by_size():
    text = summary(run(exposure=("noise", "dose", "treated")))

    assert re.findall(r"^  (\d)  (\w+)", text, re.MULTILINE) == [
        ("1", "treated"),
        ("2", "dose"),
        ("3", "noise"),
    ]
    assert text.startswith("Setting treated")
    assert "p (Holm)" in text
    assert "sizes cannot be compared" in " ".join(text.split())


def test_a_top_exposure_that_chance_explains_is_not_sold_as_a_finding():
    rows = edited(run(exposure=("noise", "dose", "treated")), lambda details: details.update(p_adjusted=0.76))
    assert "chance alone could give that (adjusted p = 0.76)" in said(rows)


def test_subgroups_are_tested_and_their_names_stay_harmless():
    text = summary(run(by="region"))

    assert "The subgroups differ (heterogeneity test: Q = " in text
    assert all(name in text for name in (SCRIPT, "=1+1", "東京都", r"red\x1b[31m"))
    assert "\x1b" not in text
    (width,) = {display_width(line) for line in text.splitlines() if "<0.0001" in line}
    assert width <= 100


def test_control_characters_in_any_field_are_spelt_out():
    def edit(details):
        details.update(notes=["Read as CSV\x07"], missing={"a\x9bge": 3})

    text = summary(edited(run(), edit).assign(run_id="r\rn", exposure="e\x00", warnings=[["w\x1b"]]))

    assert all(each in text for each in (r"CSV\x07", r"a\x9bge", r"r\rn", r"e\x00", r"w\x1b"))
    assert text.replace("\n", "").isprintable()


@pytest.mark.parametrize("missing", [None, float("nan")])
def test_a_subgroup_without_an_estimate(missing):
    rows = run(by="region").astype(object)
    rows.loc[rows["subgroup"] == "=1+1", ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]] = (
        missing
    )

    assert re.search(r"=1\+1 +– +– +– ", summary(rows))


def test_many_subgroups_and_their_warnings_are_cut_short():
    rows = run(by="region")
    one = edited(rows[1:2], lambda details: details.update(warning_codes=["few_rows"]))
    groups = [one.assign(subgroup=str(at), warnings=[[f"Only {at} rows."]]) for at in range(200)]
    text = summary(pd.concat([rows[:1], *groups]))

    assert "and 161 more rows" in text
    assert "For region=0: Only 0 rows. (199 more like this" in text
    assert len(text.splitlines()) < 80


def test_the_whole_table_is_shown_beside_the_sample():
    def edit(details):
        details["scoring"].update(sample_estimate=2.345, sample_std_error=0.2, unseen_rows=1234, summed=True)
        details["model_error"].update(plain_std_error=0.08, allowance=0.06)

    text = said(edited(run(whole_table=True), edit).assign(std_error=0.1))

    assert "finished on all 4,800 rows. The sample alone gave 2.35" in text
    assert "widened by 25%" in text
    assert "1,234 rows had a category or a value that the sample never saw" in text


def test_the_main_table_has_the_baseline_and_the_unadjusted_estimate():
    def edit(details):
        details["comparison"] = {"control": 5.012, "treatment": 7.5, "unadjusted": 3.141, "lift": None}

    alone = said(edited(run(score_n=3000), edit).assign(std_error=0.1))
    table = said(edited(run(by="region", score_n=3000), edit).assign(std_error=0.1))

    assert "Baseline 5.01 under no, against 7.50 under yes. Unadjusted, the estimate would be 3.14." in alone
    assert "region estimate 95% interval p baseline unadjusted eligible (everyone)" in table
    assert table.count(" 5.01 3.14 ") == 7


def test_the_estimator_is_named_and_each_standard_term_is_given_once():
    text = said(run(score_n=3000, heterogeneity=True))

    for term in ("TMLE", "nuisance", "propensity score", "evaluation sample", "robustness value", "CATE"):
        assert text.count(term) == 1, term


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({}, "Set `whole_table: true` to gain"),
        ({"folds": 2}, "Set `whole_table: true`, and `folds` to 3 or more, to gain"),
        ({"exposure": "dose", "method": "paper"}, "Raise `n` to gain"),
    ],
)
def test_unused_precision_is_told_with_a_cure_that_the_run_can_take(settings, cure):
    def edit(details):
        details["precision"].update(variance_draw=0.96)

    text = said(edited(run(**settings), edit).assign(std_error=1.0))
    assert f"Using all 4,800 rows could bring the standard error down to 0.20. {cure}" in text


@pytest.mark.parametrize("settings", [{"whole_table": True}, {"n": 10_000}, {"n": None, "half_width": 0.5}])
def test_no_more_precision_is_offered_to_a_run_that_has_all_or_asked_for_less(settings):
    assert "could bring" not in said(run(**settings))


def test_the_papers_method_on_a_continuous_exposure():
    rows = run(exposure="dose", method="paper")
    targeting, text = json.loads(rows["details"][0])["targeting"], said(rows)

    assert text.startswith("Each unit of dose, counted from 0, changes the mean of spend by")
    assert f"in {targeting['iterations']} iteration" in text
    assert f"Γ_n = {targeting['gamma_n']:.3g}, Σ_n = {targeting['sigma_n']:.4g}" in text


@pytest.mark.parametrize(("asked", "verdict"), [(0.2, "and reached"), (0.19, "and not reached")])
def test_the_half_width(asked, verdict):
    rows = edited(run(), lambda details: details["settings"].update(half_width=asked)).assign(std_error=0.1)
    assert f"A half-width of {asked} was asked for, {verdict}: it is 0.196." in said(rows)


@pytest.mark.parametrize(
    ("kind", "gain", "words"),
    [
        ("optimal", 1.02, "would have been about as precise"),
        ("given", 0.5, "It did worse than a uniform draw"),
        ("reuse", 3.0, "The h of run monday, reused over 2 strata"),
        ("uniform", 1.1, "Uniform: every eligible row had about the same chance of being drawn. Learners"),
        ("all", 1.0, "Every eligible row was used, so nothing was left to the draw. Learners"),
    ],
)
def test_each_design(kind, gain, words):
    def edit(details):
        details["design"].update(kind=kind, reused_from="monday")
        details["precision"].update(gain=gain)

    assert words in said(edited(run(), edit))


def test_a_sample_that_the_user_brought():
    result = estimate_from_sample(customers()[-500:], exposure="treated", outcome="spend", learner="glm")
    text = said(result.to_pandas())

    assert "No covariates were adjusted for. This is a plain comparison." in text
    assert "The sample came already drawn" in text


def test_learners_are_listed_by_what_they_contributed():
    assert "Outcome: glm. Chance of exposure: boost 75%, glm 25%." in said(with_mixtures(run()))


def test_levels_lead_with_one_comparison_and_list_them_all():
    text = said(run(exposure="plan", reference="basic"))

    assert text.startswith("Setting plan to gold rather than basic changes the mean of spend by")
    assert "one of 2 estimates for the levels of plan" in text
    assert "ate[gold vs basic]" in text
    assert "ate[silver vs basic]" in text


def test_a_lift_is_a_percentage():
    rows = run(estimand="lift").assign(estimate=0.1234, std_error=0.011, ci_lower=0.1018, ci_upper=0.145)

    assert "by +12.3% (95% interval 10.2% to 14.5%)" in said(rows)
    assert "Standard error: 1.1 points." in said(rows)


def test_the_fitted_rows_are_told_from_the_scored():
    text = said(run(score_n=3000))

    assert re.search(r"4,800 eligible, 1,500 sampled to fit the models, [23],\d{3} scored by them", text)
    assert "The sample alone gave" in text
    assert "For the same precision" not in text


@pytest.mark.parametrize(("floor", "said_so"), [(0.97, True), (0.6, False)])
def test_clusters_say_what_they_cost_and_whether_more_rows_would_help(floor, said_so):
    rows = edited(run(cluster="shop"), lambda details: details["clusters"].update(cost=2.04, floor=floor))
    text = said(rows)

    assert "40 of shop among the sampled rows. The standard error is 2.0 times that of independent" in text
    assert "Student's t with 39 degrees of freedom" in text
    assert ("a larger n would not help" in text) == said_so


def test_weights_say_what_the_rows_stand_for():
    table = customers().dropna()
    counted, surveyed = said(run(frequency="times", n=10_000)), said(run(survey_weight="times"))

    assert f"By the counts in times, they stand for {table['times'].sum():,}." in counted
    assert f"1,200 excluded for missing values (age: 1,200). {(table['times'] == 0).sum():,} excl" in counted
    assert "the population that the weights in times describe" in surveyed


def test_simultaneous_intervals_are_called_so():
    rows = run(by="region", simultaneous=True)
    reach = (rows["ci_upper"][0] - rows["estimate"][0]) / rows["std_error"][0]

    assert "(95% joint interval" in said(rows)
    assert f"All 7 intervals hold together at 95%, so each reaches {reach:.2f} standard errors" in said(rows)


def test_the_columns_are_told_as_they_were_read():
    text = said(run(covariates=("age", "region"), missing="model", n=10_000))
    low, high = customers()["age"].agg(["min", "max"])

    assert "Exposure: treated (2 categories). Outcome: spend (number, " in text
    assert (
        f"Covariates: age (number, {low:.3g} to {high:.3g}; 20% filled in) and region (6 categories)" in text
    )


def test_two_warnings_of_one_code_on_one_row_are_both_shown():
    rows = edited(run(), lambda details: details.update(warning_codes=["wild_values"] * 2))
    assert "- In x1. - In x2." in said(rows.assign(warnings=[["In x1.", "In x2."]]))


def test_nothing_of_the_reports_extra_is_imported():
    code = "import sys, survtmle_spark.report.page, survtmle_spark.report.summary; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"matplotlib", "jinja2"} & set(loaded.split())
