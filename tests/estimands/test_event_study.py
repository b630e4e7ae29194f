"""Panels: the numbers of another implementation, all that real panels hold, and every feature."""

import numpy as np
import pandas as pd
import pytest
from causaldata import castle
from sklearn.linear_model import LinearRegression

from survtmle_spark import DataError, SettingsError, SurvtmleError, estimate, estimate_from_sample
from survtmle_spark.engines.embedded import panel
from survtmle_spark.estimands import SPECS
from survtmle_spark.simulation.processes.panels import PANEL_PROCESSES, PanelProcess
from tests.end_to_end.test_docs import blocks
from tests.estimands.test_combinations import FEATURES
from tests.tables import assert_same, details_of, on_spark

ASKED = {"exposure": "A", "outcome": "Y", "unit": "unit", "period": "period", "learner": "glm"}
CASTLE = {"exposure": "post", "outcome": "l_homicide", "unit": "sid", "period": "year", "learner": "glm"}
LINEAR, COVARIATES = PANEL_PROCESSES["linear_trends"], ["W1", "W2"]
# From moderndid 0.2.0: att_gt with base_period="universal" and no bootstrap, then aggte. Each is an estimate
# and its standard error.
MODERNDID = {
    "not_yet": {
        "att": (0.0174120, 0.0396205),
        "event[-9]": (-0.1735839, 0.1031256),
        "event[-2]": (-0.1025761, 0.0435351),
        "event[0]": (0.0103356, 0.0684248),
        "event[+3]": (-0.0007547, 0.0486916),
        "2008": (-0.0323438, 0.1295209),
    },
    "never": {
        "att": (0.0194028, 0.0383887),
        "event[-9]": (-0.1825610, 0.1007399),
        "event[-2]": (-0.0972154, 0.0396431),
        "event[0]": (0.0143338, 0.0605224),
        "event[+3]": (0.0008975, 0.0492909),
        "2008": (-0.0226725, 0.1299556),
    },
}


def table(units=200, process=LINEAR):
    rows = process.table(np.random.default_rng(1), units)
    start = rows.period.where(rows.A == 1).groupby(rows.unit).transform("min").fillna(np.inf)
    return rows.assign(start=start, group=rows.unit % 2, cluster=rows.unit // 4, copies=1 + rows.unit % 3)


def ask(rows, **more):
    return estimate(rows, **ASKED | more).to_pandas().set_index("estimand", drop=False)


def codes(rows, label="att"):
    return details_of(rows.loc[label])["warning_codes"]


def by_hand(rows, weight=None):
    """The overall effect, from a plain difference in differences for each cohort and later period."""
    y, first = rows.pivot(index="unit", columns="period", values="Y"), rows.groupby("unit").first()
    w, effects = first[weight] if weight else first.Y * 0 + 1, []
    for start in first.start.unique():
        for period in (each for each in y if start <= each < first.start.max()):
            change, sides = y[period] - y[start - 1], (first.start == start, first.start > period)
            exposed, controls = (np.average(change[each], weights=w[each]) for each in sides)
            effects.append((exposed - controls, w[sides[0]].sum()))
    return np.average(np.array(effects)[:, 0], weights=np.array(effects)[:, 1])


@pytest.mark.parametrize("controls", MODERNDID)
def test_castle_gives_the_numbers_of_moderndid(controls):
    rows = ask(castle.load_pandas().data, **CASTLE, controls=controls)
    details = details_of(rows.loc["att"])
    found = {label: (row.estimate, row.std_error) for label, row in rows.iterrows()}
    found |= {each["start"]: (each["estimate"], each["std_error"]) for each in details["cohorts"]}
    for label, expected in MODERNDID[controls].items():
        assert found[label] == pytest.approx(expected, abs=3e-7), label
    assert details["panel"]["units"] == {"never": 29, "2006": 1, "2007": 13, "2008": 4, "2009": 2, "2010": 1}
    assert "few_units" in codes(rows, "event[+4]") and "few_units" not in codes(rows, "event[0]")


def test_with_a_covariate_castle_gives_the_estimate_of_moderndid():
    """The covariate changes over the years. moderndid was given its value in 2000."""
    rows = ask(castle.load_pandas().data, **CASTLE, controls="never", covariates="poverty")
    assert rows.estimate[["att", "event[+2]"]].tolist() == pytest.approx([-0.014703, -0.043977], abs=5e-6)


def test_two_periods_are_the_textbook_difference_in_differences():
    rows = table(process=PanelProcess(linear=True, periods=2))
    change = rows.groupby("unit").agg(y=("Y", lambda y: np.diff(y)[0]), a=("A", "max")).groupby("a").y
    found = ask(rows, estimand="att")
    assert found.estimand.tolist() == ["att", "event[0]"]
    assert found.estimate["att"] == pytest.approx(np.diff(change.mean())[0])
    assert found.std_error["att"] == pytest.approx(np.sqrt((change.var(ddof=0) / change.size()).sum()))


def test_weights_subgroups_and_several_outcomes():
    rows = table().assign(twice=lambda each: 2 * each.Y + each.unit)
    found = ask(rows, survey_weight="copies", by="group", outcome=["Y", "twice"]).loc["att"]
    estimates = found.set_index(["outcome", "subgroup"]).estimate
    assert estimates["Y", "1"] == pytest.approx(by_hand(rows[rows.group == 1], "copies"))
    assert estimates["twice"].tolist() == pytest.approx((2 * estimates["Y"]).tolist())


def test_a_scikit_learn_model_is_fitted_as_glm_is():
    rows, asked = table(), {"covariates": COVARIATES, "folds": 1}
    found = ask(rows, **asked, learner={"outcome": LinearRegression(), "exposure": "glm"})
    assert found.estimate.tolist() == pytest.approx(ask(rows, **asked).estimate.tolist(), abs=1e-5)


def test_copies_of_a_unit_add_nothing_if_they_are_a_cluster():
    rows = table()
    copied = pd.concat([rows.assign(copy=0), rows.assign(copy=1)])
    found, plain = ask(copied, unit=["unit", "copy"], cluster="unit"), ask(rows)
    assert found.std_error.tolist() == pytest.approx((plain.std_error * np.sqrt(200 / 199)).tolist())


def untidy(rows):
    """Units 0 to 9 are to be left out. The rows are shuffled, and the units and periods are no numbers."""
    unit, period = rows.unit, rows.period
    rows = rows.assign(
        Y=rows.Y.mask((unit == 0) | ((unit == 1) & (period == 3))), A=rows.A.mask(unit.between(7, 9), 1)
    )
    gone = ((unit == 2) & (period == 2)) | (unit.between(3, 4) & (period < 2))
    rows = rows[~(gone | (unit.between(5, 6) & (period == 4)))]
    days = pd.to_datetime("2020-01-01") + pd.to_timedelta(rows.period**2, unit="D")
    named = rows.assign(unit="store " + rows.unit.astype(str), period=days, A=rows.A.map({0: "no", 1: "Yes"}))
    return named.sample(frac=1, random_state=1)


def test_incomplete_and_always_exposed_units_are_left_out_and_counted():
    rows = table()
    result = estimate(untidy(rows), **ASKED)
    found = result.to_pandas().iloc[0]
    assert found.estimate == pytest.approx(by_hand(rows[rows.unit >= 10]))
    assert (found.n_rows, found.n_excluded) == (190, 10)
    text = " ".join(str(result).split())
    assert "7 excluded for lacking a period" in text and "3 excluded for being exposed from" in text
    assert "unevenly spaced" in text and "missing values" not in text


def test_controls_whose_start_of_0_was_taken_for_a_period_give_a_warning():
    rows = table().replace({"start": {np.inf: 0}})
    assert "none_unexposed" in codes(ask(rows, exposure="live", derive="live=period >= start"))
    right = ask(rows, exposure="live", derive="live=start > 0 and period >= start")
    assert codes(right) == [] and right.estimate["att"] == pytest.approx(by_hand(table()))
    assert [each["role"] for each in details_of(right.loc["att"])["columns"]] == ["exposure", "outcome"]


def few_exposed_with_gaps():
    """Some of them have no outcome from their start on."""
    rows = table(600)
    rows = rows[(rows.start == np.inf) | (rows.unit < 60)]
    return rows, rows.assign(Y=rows.Y.mask((rows.A == 1) & (rows.unit < 20)))


def test_losing_many_of_a_few_exposed_units_gives_a_warning():
    rows, gappy = few_exposed_with_gaps()
    assert "units_left_out" in codes(ask(gappy)) and "units_left_out" not in codes(ask(rows))
    assert details_of(ask(gappy).loc["att"])["panel"]["incomplete"] < rows.unit.nunique() / 10


@pytest.mark.slow
def test_spark_counts_the_same_exposed_units_as_lost(spark):
    gappy = few_exposed_with_gaps()[1]
    assert list(ask(on_spark(spark, gappy)).warnings["att"]) == list(ask(gappy).warnings["att"])


def test_losing_many_units_gives_a_warning_that_names_the_thin_period():
    found = ask(table().query("period != 2 or unit >= 50"))
    assert "units_left_out" in codes(found)
    assert any("50 of the 200 units" in each and "period 2 has" in each for each in found.warnings["att"])


def test_an_exposure_that_stops_is_taken_as_having_started():
    rows = table()
    found = ask(rows.assign(A=rows.period == rows.start))
    assert found.estimate["att"] == pytest.approx(by_hand(rows))
    assert "exposure_stops" in codes(found)


@pytest.mark.parametrize("lost_later", [False, True])
def test_the_last_cohort_are_the_controls_if_none_is_never_exposed(lost_later):
    """The never exposed may also be lost only once the covariates are read."""
    rows = table().assign(constant=lambda each: np.where(each.start < np.inf, 1.0, np.nan))
    exposed = rows.dropna()
    found = ask(rows, covariates="constant") if lost_later else ask(exposed)
    assert found.estimate["att"] == pytest.approx(by_hand(exposed))
    assert details_of(found.loc["att"])["panel"]["periods_used"] == 4


@pytest.mark.slow
def test_more_cohorts_than_an_exposure_may_have_levels():
    rows = table(300, PanelProcess(linear=True, periods=56))
    found = ask(rows.assign(period=rows.period - 20))
    assert len(details_of(found.loc["att"])["cohorts"]) > 50
    assert found.estimate["att"] == pytest.approx(by_hand(rows))


def test_a_panel_that_is_dealt_into_files_gives_the_same_answer(monkeypatch):
    rows, asked = untidy(table(600)), {"covariates": COVARIATES, "cluster": "cluster", "n": 400}
    expected = ask(rows, **asked, design="uniform")
    monkeypatch.setattr(panel, "_VALUES_AT_ONCE", 3_000)
    assert_same(ask(rows, **asked, design="uniform"), expected)


def test_trends_that_part_early_give_a_warning_and_parallel_ones_none(tmp_path):
    rows = table(3_000)
    assert "early_trends" in codes(ask(rows))
    sound = ask(rows, covariates=COVARIATES, report=tmp_path / "report.html")
    assert not sound.warnings.map(len).any()
    assert (abs(sound.estimate - sound.estimand.map(LINEAR.truth)) < 3.5 * sound.std_error).all()
    # Between one interval's critical value and Bonferroni's for seven.
    assert 1.96 < details_of(sound.loc["att"])["panel"]["band"] < 2.69
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(each in page for each in ("simultaneous band", "Parallel trends", "by cohort"))
    assert "No hidden confounding" not in page


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        (lambda rows: pd.concat([rows, rows.tail(1)]), {}, "unit=199, have several rows for one period"),
        (lambda rows: rows.assign(A=rows.start.clip(upper=9)), {}, "not 0 and 1.*derive"),
        (lambda rows: rows.assign(A=rows.start < 9), {}, "two units start 'A'.*exposed from the start"),
        (lambda rows: rows.assign(unit=rows.index), {}, "1,000 of the 1,000 units lack a row"),
        (lambda rows: rows.assign(period=rows.period.map(dict(enumerate("JFMAY")))), {}, "order is not"),
        (lambda rows: rows[rows.period == 2], {}, "from 2 to 400 periods"),
        (lambda rows: rows[rows.start == 2], {}, "too little to compare"),
        (lambda rows: rows[rows.start < 9], {"controls": "never"}, "fewer than two units are never"),
        (lambda rows: rows.iloc[1:], {"missing": "error"}, "1 of the 200 units lack"),
        (lambda rows: rows.assign(unit=rows.unit.mask(rows.unit < 2)), {}, "`unit` is null on 10 rows"),
        (lambda rows: rows.assign(period=pd.Period("2020-01")), {}, "to_timestamp"),
        (lambda rows: rows, {"period": "week"}, "no column 'week'"),
    ],
)
def test_a_table_that_cannot_answer_is_refused(change, more, message):
    with pytest.raises(DataError, match=message):
        ask(change(table()), **more)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"period": None}, "both `unit` and `period`"),
        ({"unit": None, "period": None, "estimand": "event_study"}, "both `unit` and `period`"),
        ({"covariates": "period"}, "changes within a unit"),
        ({"cluster": ["unit", "period"]}, "changes within a unit"),
        ({"covariates": "unit"}, "cancels"),
        ({"exposure": ["A", "group"]}, "one exposure"),
        ({"estimand": "ate"}, "`unit` does not work with `ate`"),
        ({"quantiles": 0.5}, "`quantiles` does not work with `unit`"),
        ({"instrument": "group"}, "`instrument` does not work"),
    ],
)
def test_settings_that_do_not_suit_a_panel_are_refused(more, message):
    with pytest.raises(SettingsError, match=message):
        ask(table(), **more)


def test_a_sample_of_rows_is_no_panel():
    with pytest.raises(SettingsError, match="sampled by its units"):
        estimate_from_sample(table(), **ASKED)


def test_the_guide_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("docs/panels.md", "python"):
        exec(block, names)
    assert names["result"].to_pandas().estimate[0] == pytest.approx(MODERNDID["not_yet"]["att"][0], abs=1e-6)


def assert_right(found, process=LINEAR):
    assert (abs(found.estimate - found.estimand.map(process.truth)) < 4 * found.std_error).all()
    assert 0 < found.std_error.iloc[0] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_a_feature_is_right_or_refused(feature):
    rows = table(8_000).assign(week=lambda each: each.unit % 97, survey=lambda each: each.copies, chance=0.5)
    asked = {"covariates": ["W1", "w"], "n": 3_000} | FEATURES[feature]
    rows = rows.rename(columns={"W2": "w"})
    if {"multiway": "cluster"}.get(feature, feature) in SPECS["event_study"].supports:
        assert_right(ask(rows, **asked))
    else:
        with pytest.raises(SurvtmleError, match=feature):
            ask(rows, **asked)


@pytest.mark.slow
def test_the_default_learner_follows_curved_trends_to_the_whole_tables_precision():
    process = PanelProcess(linear=False, periods=3)
    rows = table(60_000, process)
    found = ask(rows, covariates=COVARIATES, learner="auto", n=3_000, score_n=8_000, whole_table=True)
    assert_right(found, process)
    straight = ask(rows, covariates=COVARIATES, n=60_000).loc["att"]
    assert straight.estimate - process.truth("att") > 10 * straight.std_error
    assert found.std_error["att"] < 1.2 * straight.std_error


@pytest.mark.slow
def test_spark_gives_the_same_answer(spark):
    rows = untidy(table(3_000)).rename(columns={"Y": "a.b `y`"}).assign(kind=lambda each: each.W2.gt(0))
    asked = {"outcome": "a.b `y`", "covariates": ["W1", "kind"], "by": "group", "cluster": "cluster"}
    asked |= {"survey_weight": "copies", "n": 1_500, "whole_table": True, "score_n": 2_000}
    assert_same(ask(on_spark(spark, rows), **asked), ask(rows, **asked), rel=1e-5)
    with pytest.raises(DataError, match="unit='store 2999', have several rows"):
        ask(on_spark(spark, pd.concat([rows, rows[rows.unit == "store 2999"]])), outcome="a.b `y`")
