"""Stata's and SPSS's dates. They are stored as numbers, and only the display format tells their unit."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

# Any text may follow Stata's letter, as in %tdnn/dd/CCYY. A year, %ty, is its own number.
_UNITS = {
    r"%-?t?d.*": "day",
    r"%-?t[cC].*": "millisecond",
    r"%-?tw.*": "week",
    r"%-?tm.*": "month",
    r"%-?tq.*": "quarter",
    r"%-?th.*": "half",
    r"([AEJS]?DATE|MOYR|QYR|WKYR)[\d.]*": "spss date",
    r"(DATETIME|YMDHMS)[\d.]*": "spss timestamp",
    r"TIME[\d.]*": "spss time",
    r"DTIME[\d.]*": "spss duration",
}
PERIODS = ("week", "month", "quarter", "half")
_MONTHS = {"month": 1, "quarter": 3, "half": 6}
_STATA_EPOCH, _SPSS_EPOCH = np.datetime64("1960"), np.datetime64("1582-10-14")
_DAY = 86_400


def unit_of(format: str | None) -> str | None:
    return next((unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, format or "")), None)


def as_dates(column: pd.Series, unit: str) -> pa.Array:
    """A month or any other period is its first day."""
    numbers = column.to_numpy(float, na_value=np.nan)
    absent, numbers = np.isnan(numbers), np.nan_to_num(numbers)
    whole = np.floor(numbers).astype(np.int64)
    elapsed = (whole * 10**6 + np.round(numbers % 1 * 1e6).astype(np.int64)).astype("timedelta64[us]")
    if unit == "spss time" and ((numbers >= 0) & (numbers < _DAY)).all():
        return pa.array(elapsed.astype(np.int64), pa.time64("us"), mask=absent)
    if unit in ("spss time", "spss duration"):
        return pa.array(elapsed, mask=absent)
    if unit == "spss timestamp":
        return pa.array(_SPSS_EPOCH + elapsed, mask=absent)
    if unit == "millisecond":
        times = _STATA_EPOCH + whole.astype("timedelta64[ms]")
        return pa.array(times.astype("datetime64[us]"), mask=absent)
    if unit == "spss date":
        days = _SPSS_EPOCH + whole // _DAY
    elif unit == "week":  # each of Stata's years has 52, and the first starts on 1 January
        days = (_STATA_EPOCH + whole // 52).astype("datetime64[D]") + whole % 52 * 7
    else:
        step = np.timedelta64(1, "D") if unit == "day" else np.timedelta64(_MONTHS[unit], "M")
        days = _STATA_EPOCH + whole * step
    return pa.array(days.astype("datetime64[D]"), mask=absent)
