import numpy as np
import pandas as pd
import pytest

from survtmle_spark.learners.cycles import find_cycles
from survtmle_spark.learners.features import learn_encoder
from survtmle_spark.table.plan import Measure, Plan
from tests.tables import assert_near, expit, row_of


def times(rows, days, start="1965-01-01"):
    seconds = np.random.default_rng(0).integers(days * 86_400, size=rows)
    return pd.Series(pd.Timestamp(start) + pd.to_timedelta(seconds, "s"))


def cycles_of(moments, kind, y=0.0):
    """The labels that each cycle gives the rows."""
    unit = pd.Timedelta(1, "s" if kind == "timestamp" else "D")
    frame = pd.DataFrame({"t": (moments - pd.Timestamp(0)) // unit * 1.0, "y": y})
    plan = Plan({"t": kind}, 0, 1, (Measure("y", "outcome", False),), numbers=("t",))
    x = learn_encoder(frame[["t"]], np.ones(len(frame)), find_cycles(frame, plan)).encode(frame)
    return {name: [x.levels[name][code] for code in x.columns[name]] for name in x.categorical}


@pytest.mark.parametrize("kind", ["timestamp", "date"])
def test_the_cycles_are_those_of_the_calendar_before_1970_and_after(kind):
    moments = times(6_000, 70 * 365)
    expected = {"weekday of t": list(moments.dt.day_name()), "month of t": list(moments.dt.month_name())}
    if kind == "timestamp":
        expected["hour of t"] = list(moments.dt.strftime("%H:00 UTC"))
    assert cycles_of(moments, kind) == expected


def test_an_hour_that_confounds_is_adjusted_for_in_the_sums_over_the_table():
    rng, moments = np.random.default_rng(2), times(30_000, 200, "2024-01-01")
    evening = 1.5 * (moments.dt.hour >= 18)
    a = rng.random(len(moments)) < expit(evening - 0.5)
    table = pd.DataFrame({"t": moments, "a": a, "y": a + evening + rng.normal(size=len(a))})
    row = row_of(table, covariates=["t"], n=5_000, score_n=6_000, whole_table=True)
    assert_near(row, 1.0, std_error_below=0.025)


def test_a_cycle_needs_most_of_a_period():
    assert list(cycles_of(times(6_000, 3), "timestamp")) == ["hour of t"]


def test_a_small_sample_keeps_only_the_cycles_that_matter():
    moments, noise = times(500, 1_000), np.random.default_rng(1).normal(size=500)
    assert not cycles_of(moments, "timestamp", noise)
    assert list(cycles_of(moments, "timestamp", noise + (moments.dt.weekday > 4))) == ["weekday of t"]
