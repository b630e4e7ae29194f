"""Instruments, censored times, quantiles and ratio metrics, in the summary and on the page."""

import math

import numpy as np
import pandas as pd
import pytest

from survtmle_spark import estimate
from survtmle_spark.report.page import render_page
from survtmle_spark.report.summary import summary
from tests.report.runs import Page, days_later, edited

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def run(**settings):
    rng, size = np.random.default_rng(5), 1000
    offered = rng.integers(2, size=size)
    used, wait = offered * rng.integers(2, size=size), rng.exponential(10, size)
    columns = {"offered": offered, "used": used, "spend": 9 + 2 * used + rng.normal(size=size)}
    columns |= {"days": np.minimum(wait, 15), "left": wait < 15, "visits": rng.integers(1, 4, size=size)}
    return estimate(pd.DataFrame(columns), learner="glm", **settings).to_pandas()


def said(rows):
    return " ".join(summary(rows).split())


@pytest.fixture(scope="module")
def encouraged():
    return run(exposure="used", outcome="spend", instrument="offered", propensity=0.5)


def test_an_instrument_gives_its_first_stage(encouraged):
    def edit(details):
        details["instrument"]["first_stage"] = {"estimate": 0.5, "std_error": 0.1}
        details["instrument"].update(reduced_form={"estimate": 1.0, "std_error": 0.5}, f_statistic=25)

    rows = edited(encouraged, edit)
    for text in (said(rows), Page(render_page(rows)).text):
        assert "Setting offered to 1 rather than 0 moves used by +0.50 (0.30 to 0.70), with F = 25" in text
        assert "It moves spend by +1.00 (0.02 to 1.98): that is the intention-to-treat effect." in text


def test_an_unbounded_interval_is_not_sold_as_an_estimate(encouraged):
    rows = encouraged.assign(ci_lower=-math.inf, ci_upper=math.inf)
    page = Page(render_page(pd.concat([days_later(encouraged, -1, "before"), rows])))

    assert said(rows).startswith("The data put no bounds on the effect of used on spend.")
    assert "unbounded" in page.text
    assert {"forest", "time"} & set(page.plot_names) == {"time"}


def test_a_censored_time_is_told_as_a_risk_and_drawn_as_curves():
    curve = {"times": [5, 10], "risk": [0.4, None], "lower": [0.3, None], "upper": [0.5, None]}
    curves = [
        curve | {"arm": arm, "unadjusted": [0.4, 0.6], "at_risk": at_risk}
        for arm, at_risk in (("0", [3000, 180]), ("1", [310, 190]))
    ]
    rows = run(exposure="offered", outcome="days", event="left", horizons=(5, 10))
    rows = pd.concat([edited(rows[:1], lambda details: details.update(curves=curves)), rows[1:]])
    page = Page(render_page(rows))

    assert said(rows).startswith("Setting offered to 1 rather than 0 changes the risk of left up to ")
    assert summary(rows).count("\nBy time ") == 2
    assert page.plot_names[0] == "risks"
    assert "time at risk: 0 at risk: 1 5 3,000 310 10 180 190" in page.text


def test_each_quantile_and_ratio_has_its_own_line_in_a_readout():
    metrics = {"outcome": ("spend", "days"), "per": {"spend": "visits"}, "quantiles": {"days": (0.25, 0.5)}}
    lines = summary(run(exposure="offered", propensity=0.5, **metrics)).splitlines()
    first = next(at for at, line in enumerate(lines) if line.startswith("  metric"))

    assert "changes spend / visits by" in lines[0]
    names = [line.split("  ")[1] for line in lines[first + 1 : first + 4]]
    assert names == ["spend / visits", "0.25 quantile of days", "0.5 quantile of days"]
