"""Dates and value labels in Stata and SPSS files."""

from datetime import date, datetime, time, timedelta
from functools import partial

import pandas as pd
import pyreadstat
import pytest

from tests import reading

read = partial(reading.read, "embedded")
SPSS_DAY = (date(2024, 7, 1) - date(1582, 10, 14)).total_seconds()
STATA = {
    "%tdnn/dd/CCYY": ((date(2024, 7, 10) - date(1960, 1, 1)).days, date(2024, 7, 10)),
    "%-td": (-1, date(1959, 12, 31)),
    "%dD_m_Y": (1, date(1960, 1, 2)),
    "%tcDDmonCCYY_HH:MM": (90_000_000, datetime(1960, 1, 2, 1)),
    "%tw": (53, date(1961, 1, 8)),
    "%tm": (774, date(2024, 7, 1)),
    "%tq": (-1, date(1959, 10, 1)),
    "%th": (3, date(1961, 7, 1)),
    "%ty": (2024, 2024),
    "%9.0g": (5, 5),
}
SPSS = {
    **dict.fromkeys(("MOYR8", "QYR8", "WKYR10", "ADATE10"), (SPSS_DAY, date(2024, 7, 1))),
    "DATETIME20": (SPSS_DAY + 60, datetime(2024, 7, 1, 0, 1)),
    "TIME8": (30_600, time(8, 30)),
    "TIME9": (90_000, timedelta(hours=25)),
    "DTIME11": (90_000, timedelta(hours=25)),
    "F8.0": (5, 5),
}
LABELS = {"educ": {1: "School", 2: "College"}}


@pytest.mark.parametrize(("ending", "cases"), [("dta", STATA), ("sav", SPSS)])
def test_every_date_format_gives_a_date(tmp_path, ending, cases):
    formats = {f"d{at}": format for at, format in enumerate(cases)}
    frame = pd.DataFrame({name: [cases[format][0], None] for name, format in formats.items()}, dtype=float)
    getattr(pyreadstat, f"write_{ending}")(frame, str(tmp_path / f"a.{ending}"), variable_format=formats)
    rows, _ = read(tmp_path / f"a.{ending}", list(formats))
    assert rows == [tuple(value for _, value in cases.values()), (None,) * len(cases)]


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("finish - start", 14),
        ("(finish - start) / 7", 2),
        ("start >= 720 AND year(finish) = 2021", True),
        ("start >= '2020-01-01'", True),
        ("datediff(finish, start)", 425),
    ],
)
def test_sql_may_take_months_as_dates_or_as_stata_counts_them(tmp_path, expression, value):
    frame = pd.DataFrame({"start": [720.0], "finish": [734.0]})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_format=dict.fromkeys(frame, "%tm"))
    assert read(tmp_path / "a.dta", derive={"x": expression}, shown=["x"])[0] == [(value,)]


@pytest.mark.parametrize(
    "condition",
    [
        "educ IS NOT NULL AND educ = 'College'",
        "CASE educ WHEN 'College' THEN true ELSE false END",
        "coalesce(educ, 'none') = 'College'",
        "if(y > 0, educ, 'none') IN ('College')",
        "cast(educ AS string) = 'College'",
        "copy = 'College'",
        "educ IS NOT NULL AND educ = 2",
        "copy > 1",
        "coalesce(educ, 0) = 2",
    ],
)
def test_sql_gets_labels_or_codes_as_it_asks(tmp_path, condition):
    frame = pd.DataFrame({"educ": [1, 2, None], "y": [1, 2, 3]})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_value_labels=LABELS)
    assert read(tmp_path / "a.dta", ["y"], derive={"copy": "educ"}, where=condition, shown=["y"])[0] == [(2,)]


@pytest.mark.parametrize(
    ("labels", "second"),
    [
        ({}, ["School", "College"]),
        ({"educ": {1: "School"}}, ["School", "College"]),
        ({"educ": {1: "College", 2: "School"}}, ["College", "School"]),
    ],
)
def test_a_file_borrows_the_labels_that_it_lacks_and_keeps_its_own(tmp_path, labels, second):
    for name, each in (("a", LABELS), ("b", labels)):
        pyreadstat.write_dta(
            pd.DataFrame({"educ": [1, 2]}), str(tmp_path / f"{name}.dta"), variable_value_labels=each
        )
    assert [row[0] for row in read(tmp_path, ["educ"])[0]] == ["School", "College", *second]
