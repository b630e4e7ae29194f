import re
import sys
from dataclasses import replace

import matplotlib
import pandas as pd
import pytest

from survtmle_spark import estimate_from_sample
from survtmle_spark.errors import DataError, SurvtmleError
from survtmle_spark.estimands import SPECS
from survtmle_spark.report.page import check_report, render_for_notebook, render_page
from survtmle_spark.report.summary import summary
from survtmle_spark.tmle.spec import Assumption
from tests.report.runs import PLOTS, SCRIPT, Page, customers, days_later, edited, run, with_mixtures

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def test_the_page_has_the_answer_then_the_assumptions_the_warnings_and_every_plot():
    rows = with_mixtures(run())
    page = Page(render_page(rows))

    answer = " ".join(summary(rows).partition("Adjusted")[0].split())
    order = [answer, "Nothing affects both treated and spend, beyond age", "20% of the rows", "0.6159"]
    assert sorted(order, key=page.text.index) == order
    assert sorted(page.plot_names) == sorted(PLOTS)


def test_each_estimand_brings_its_own_assumptions(monkeypatch):
    def own(names):
        return [Assumption("Exclusion", f"Only {names.exposure} moves {names.outcome}.")]

    monkeypatch.setitem(SPECS, "ate", replace(SPECS["ate"], assumptions=own))
    text = Page(render_page(run())).text

    assert "Exclusion Only treated moves spend. Separate rows" in text
    assert "No hidden confounding" not in text


def test_users_text_stays_text_and_nothing_is_fetched():
    rows = run(by="region").assign(run_id=SCRIPT, exposure='"><img src=x>', outcome="$\\oops$")
    page = Page(render_page(rows))

    assert "script" not in {tag for tag, _ in page.tags}
    links = [each[name] for _, each in page.tags for name in ("src", "href") if name in each]
    assert all(link.startswith("data:") for link in links)
    assert all(each in page.text for each in (SCRIPT, '"><img src=x>', "a very long name " * 8))
    assert {SCRIPT, "=1+1", "$x^$", "東京都", r"red\x1b[31m"} < set(page.labels("forest"))
    assert "difference in $\\oops$" in page.labels("forest")


def test_estimates_on_different_scales_do_not_share_an_axis():
    page = Page(render_page(run(outcome="left", estimand=("ate", "odds_ratio", "att", "mean_exposed"))))
    panels = [{each for each in texts if each[0].isalpha()} for name, texts in page.plots if name == "forest"]

    assert panels == [
        {"ate", "att", "difference in left"},
        {"odds_ratio", "ratio for left"},
        {"mean_exposed", "mean of left"},
    ]


def test_each_level_has_its_own_check_of_overlap():
    page = Page(render_page(run(exposure="plan", reference="basic", estimand=("means", "lift"))))

    assert re.findall(r"Overlap: plan=(\w+)", page.text) == ["gold", "silver"]
    assert "chance of gold" in page.text
    assert {"relative change in spend", "0%", "mean[basic]"} < set(page.labels("forest"))


def test_the_gain_is_shown_for_what_the_design_served():
    def edit(details):
        details["precision"]["gain"] = next(gains)

    gains = iter([0.67, 0.5, 0.5, 9.0, 0.5, 0.5, 0.5])
    rows = edited(run(by="region"), edit)

    assert f"uniform draw 9.0× for {rows['subgroup'][3]}, the subgroup" in Page(render_page(rows)).text
    assert "Gain over" not in Page(render_page(run(score_n=3000))).text


def test_the_latest_run_is_shown_unless_one_is_named():
    other_question = days_later(run(), 1, "other").assign(outcome="visits")
    results = pd.concat([days_later(run(), 2, "last"), run(), other_question])
    latest, named = Page(render_page(results)), Page(render_page(results, "other"))

    assert "Run last ·" in latest.text
    assert "time" in latest.plot_names
    assert "2 runs." in latest.text
    assert "Run other ·" in named.text
    assert "time" not in named.plot_names


def test_a_history_is_in_the_order_of_the_days_that_its_runs_stand_for():
    def of_day(day, made):
        rows = edited(run(), lambda details: details["settings"].update(as_of=f"2024-03-{day}"))
        return days_later(rows, made, f"day-{day}")

    text = Page(render_page(pd.concat([of_day(21, 0), of_day(23, 1), of_day(22, 2)]))).text

    assert "Run day-23 ·" in text
    assert "data as of 2024-03-23" in text
    assert re.findall(r"day-(\d+) [\d.]+ [\d.]+ to [\d.]+ 2024-03-\1", text) == ["23", "22", "21"]


def test_a_long_label_is_shown_whole():
    label = "Annual plan with the loyalty discount and free delivery"
    rows = run(by="region").replace({"subgroup": {"=1+1": label}})
    lines = summary(rows).splitlines()
    first = next(at for at, line in enumerate(lines) if line.startswith("  Annual"))

    assert label in " ".join(Page(render_page(rows)).labels("forest"))
    assert " ".join(re.split(r"\s{2,}", line)[1] for line in lines[first : first + 4]).startswith(label)


def test_an_unknown_run_and_an_empty_table_are_refused():
    with pytest.raises(DataError, match=r"no run 'frist'\. Did you mean 'first'"):
        render_page(run(), "frist")
    with pytest.raises(DataError, match="no runs"):
        render_page(run()[:0])


def test_thousands_of_strata_and_hundreds_of_subgroups_make_a_small_page():
    strata = [
        {"label": f"s{at}", "rows": 100 + at, "h": 1 + at % 7, "sampled": 20 + at % 9} for at in range(2500)
    ]
    rows = run(by="region")
    groups = [rows[1:2].assign(subgroup=f"shop {at}") for at in range(200)]
    html = render_page(
        pd.concat([edited(rows[:1], lambda each: each["design"].update(strata=strata)), *groups])
    )
    page = Page(html)

    assert len(html) < 400_000
    assert "The 200 most sampled of 2,500 strata" in page.text
    assert all(f"shop {at} " in page.text for at in range(200))
    assert max(len(texts) for _, texts in page.plots) < 40


def test_thirty_exposures_are_all_listed_and_a_few_are_plotted():
    one = run(exposure="dose", method="paper")
    page = Page(
        render_page(pd.concat([one.assign(exposure=f"x{at}", estimate=at / 1000) for at in range(30)]))
    )

    assert [each for each in page.labels("forest") if each[0] == "x"] == [
        f"x{at}" for at in range(29, -1, -1)
    ]
    assert "estimate ÷ its standard error" in page.labels("forest")
    assert re.findall(r"Overlap: (\w+)", page.text) == ["x29", "x28", "x27"]


@pytest.mark.parametrize(
    ("estimate", "std_error", "tick"),
    [(1e9, 3.0, "1,000,000,000"), (4e-9, 1e-10, "4.0e-09"), (2.0, 0.0, "2.0")],
)
def test_extreme_numbers_have_plain_ticks(estimate, std_error, tick):
    rows = edited(run(), lambda details: details.pop("comparison")).assign(
        estimate=estimate,
        std_error=std_error,
        ci_lower=estimate - 2 * std_error,
        ci_upper=estimate + 2 * std_error,
    )
    assert tick in Page(render_page(rows)).labels("forest")


def test_a_ratio_whose_interval_is_unbounded():
    rows = edited(run(), lambda details: details.update(log_scale=True))
    rows = rows.assign(estimand="odds_ratio", std_error=1e4, ci_lower=0.0, ci_upper=float("inf"))
    assert "95% interval 0 to inf" in Page(render_page(rows)).text


def test_a_run_without_an_estimate_still_has_a_page():
    rows = edited(
        run(),
        lambda details: [
            details.pop(name) for name in ("precision", "diagnostics", "targeting", "sensitivity")
        ],
    )
    page = Page(
        render_page(rows.assign(estimate=None, std_error=None, ci_lower=None, ci_upper=None, p_value=None))
    )

    assert "The sample gives no estimate of ate for treated and spend." in page.text
    assert page.plot_names == ["strata"]


def test_a_trial_that_came_already_sampled():
    settings = {"exposure": "noise", "outcome": "spend", "learner": "glm", "propensity": 0.5}
    page = Page(estimate_from_sample(customers()[-500:], **settings).to_html())

    assert "noise was assigned at random" in page.text
    assert page.plot_names in (["forest", "influence"], ["lifts", "influence"])


def test_the_callers_matplotlib_is_left_alone_and_does_not_change_the_page():
    usual = render_page(run())
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "svg.fonttype": "path"}):
        before = dict(dict.items(matplotlib.rcParams))  # reading it as a mapping would choose a backend
        assert render_page(run()) == usual
        assert dict(dict.items(matplotlib.rcParams)) == before


def test_a_notebook_gets_a_fragment_whose_styles_stay_inside_it():
    html = render_for_notebook(run())
    css = re.sub(
        r"/\*.*?\*/|@media [^{]*\{|:is\(.*?\)",
        "",
        re.search("<style>(.*)</style>", html, re.S)[1],
        flags=re.S,
    )
    selectors = [each.strip() for rule in re.findall(r"([^{}]+)\{", css) for each in rule.split(",")]

    assert not {"html", "head", "body", "meta"} & {tag for tag, _ in Page(html).tags}
    assert len(selectors) > 10
    assert all(each.startswith(".survtmle") for each in selectors)


@pytest.mark.parametrize("library", ["matplotlib", "jinja2"])
def test_without_the_extra(library, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, library, None)

    assert render_for_notebook(run()) is None
    for attempt in (lambda: check_report(tmp_path / "report.html"), lambda: render_page(run())):
        with pytest.raises(SurvtmleError, match=rf"needs {library}: pip install 'survtmle-spark\[report\]'"):
            attempt()
