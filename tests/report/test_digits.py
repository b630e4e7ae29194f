import math

import pytest

from survtmle_spark.report.text import number, p_clause, percent


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (1.062039, 0.003327, "1.0620"),
        (1e9 + 0.26, 3, "1,000,000,000.3"),
        (123_456_789, 3e6, "123,500,000"),
        (1.234e-6, 2e-8, "1.234e-06"),
        (-2.5e20, 1e18, "-2.500e+20"),
        (-0.0001, 0.5, "0.00"),
        (0.5, 0.0999, "0.50"),
        (1 / 3, 1e-30, "0.333333333333333"),
        (2.5, 0, "2.5"),
        (math.inf, 1, "inf"),
        (math.nan, math.nan, "–"),
    ],
)
def test_the_error_sets_the_digits(value, error, shown):
    assert number(value, error) == shown


@pytest.mark.parametrize(
    ("value", "shown"), [(0, "p < 0.0001"), (0.00042, "p = 0.00042"), (0.049, "p = 0.049"), (1, "p = 1.00")]
)
def test_p_values(value, shown):
    assert p_clause(value) == shown


@pytest.mark.parametrize(
    ("share", "shown"), [(0, "0%"), (1e-7, "<0.01%"), (0.0611, "6.1%"), (0.999, ">99%"), (1, "100%")]
)
def test_a_share_is_not_rounded_to_nothing_or_everything(share, shown):
    assert percent(share) == shown
