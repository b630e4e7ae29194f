"""Settings that are one value for all or a mapping by name, and numbers and dates as people write them."""

from datetime import date, datetime, timezone

import pytest

from survtmle_spark import SettingsError
from survtmle_spark.settings import read_settings

ASKED = {"exposure": "a", "outcome": ["clicks", "page load"], "covariates": "w"}


@pytest.mark.parametrize(
    ("name", "given", "read"),
    [
        ("per", "clicks=views", {"clicks": "views"}),
        ("per", ["clicks=views", "page load = visits"], {"clicks": "views", "page load": "visits"}),
        ("per", {"clicks": "a=b, c"}, {"clicks": "a=b, c"}),
        ("quantiles", 0.9, (0.9,)),
        ("quantiles", ["0.9,0.5"], (0.5, 0.9)),
        ("quantiles", "page load=0.5,0.9,clicks=0.99", {"page load": (0.5, 0.9), "clicks": (0.99,)}),
        ("quantiles", {"clicks": ["0.9"]}, {"clicks": (0.9,)}),
        ("winsorize", ["0.99"], 0.99),
        ("winsorize", "clicks=0.999", {"clicks": 0.999}),
        ("propensity", "1/3", 1 / 3),
        ("propensity", "a=1/4,b=3/4", {"a": 0.25, "b": 0.75}),
        ("propensity", "clicks/views", "clicks/views"),
        ("as_of", date(2024, 1, 31), "2024-01-31"),
        ("as_of", "2024-01-31", "2024-01-31"),
        ("as_of", "2024-01-31T06:00:00Z", "2024-01-31T06:00:00+00:00"),
        ("as_of", datetime(2024, 1, 31, 6, tzinfo=timezone.utc), "2024-01-31T06:00:00+00:00"),
    ],
)
def test_a_value_is_read(name, given, read):
    assert getattr(read_settings(ASKED | {name: given}), name) == read


@pytest.mark.parametrize(("given", "read"), [("email=0.1,call=4", {"email": 0.1, "call": 4.0}), (0, 0.0)])
def test_a_cost_is_one_number_or_one_for_each_level(given, read):
    assert read_settings(ASKED | {"outcome": "clicks", "cost": given}).cost == read


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"per": "views"}, "must be NAME=VALUE"),
        ({"per": "click=views"}, "not an outcome. Did you mean 'clicks'"),
        ({"per": "clicks=w"}, "as `per` and as `covariates`"),
        ({"quantiles": 90}, "such as 0.9 for the 90th percentile"),
        ({"winsorize": 0.01}, "above 0.5"),
        ({"propensity": "4/3"}, "below 1"),
        ({"as_of": "31/01/2024"}, "such as 2024-01-31"),
        ({"horizons": 30}, "Set `event`"),
        ({"instrument": "w"}, "as `instrument` and as `covariates`"),
        ({"estimand": "ratio"}, "Did you mean 'odds_ratio' or 'risk_ratio'"),
        ({"estimand": "Risk ratio"}, "Did you mean 'risk_ratio'"),
        ({"estimand": "cate"}, "not 'cate'. For that, set `heterogeneity`.$"),
        ({"estimand": "itt"}, "not 'itt'.$"),
    ],
)
def test_a_wrong_one_is_refused(given, message):
    with pytest.raises(SettingsError, match=message):
        read_settings(ASKED | given)
