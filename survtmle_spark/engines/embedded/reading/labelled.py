"""Opening Stata and SPSS files, with their value labels and dates. The used columns must fit in memory."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from survtmle_spark.engines.embedded.reading.in_memory import to_arrow
from survtmle_spark.engines.embedded.reading.stacking import fragment_of, stacked
from survtmle_spark.engines.embedded.scan import Scan, TableScan
from survtmle_spark.engines.request import Found, Request
from survtmle_spark.errors import DataError
from survtmle_spark.io.files import File, InputFiles
from survtmle_spark.io.formats.finding import import_extra
from survtmle_spark.io.usage import Usage
from survtmle_spark.table.labels import number_label

_MOST_SHOWN = 6
# A date is stored as a number, and only its display format tells the unit.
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
_PERIODS = ("week", "month", "quarter", "half")
_MONTHS = {"month": 1, "quarter": 3, "half": 6}
_STATA_EPOCH, _SPSS_EPOCH = np.datetime64("1960"), np.datetime64("1582-10-14")
_DAY = 86_400


class _Contents(NamedTuple):
    frame: pd.DataFrame
    about: Any  # pyreadstat's metadata


def open_labelled(source: InputFiles, request: Request) -> Found[Scan]:
    files = [_read(source, file, request) for file in source.files]
    usage, fragments, notes = request.usage, [], []
    for at, (frame, about) in enumerate(files):
        units = {name: unit for name in frame if (unit := _unit_of(about.original_variable_types[name]))}
        numbers = usage.taken_as_numbers(units)
        numbers |= {name for name, unit in units.items() if unit in _PERIODS and usage.is_quantity(name)}
        notes += [
            f"Column {name!r} holds dates, but the job takes the file's numbers for them."
            for name in sorted(numbers)
        ]
        columns = {name: pa.nulls(len(frame)) for name in about.column_names}
        for name, column in frame.items():
            if name in units and name not in numbers:
                columns[name] = _as_dates(column, units[name])
                continue
            values, note = _labelled(column, *_pooled(name, files[at], files), usage)
            columns[name] = to_arrow(values)
            notes += [note] if note and usage.uses(name) else []
        fragments.append(fragment_of(source, at, TableScan(pa.table(columns))))
    return Found(stacked(fragments), {}, tuple(dict.fromkeys(notes)))


def _read(source: InputFiles, file: File, request: Request) -> _Contents:
    library, path = import_extra("pyreadstat", source), str(file.path)
    spss = library.read_por if file.name.lower().endswith(".por") else library.read_sav
    read = library.read_dta if source.format == "stata" else spss
    try:
        about = read(path, metadataonly=True)[1]
        kept = list(filter(request.keeps, about.column_names)) or about.column_names[:1]
        # The library converts only a few of the date formats, so `_as_dates` does them all.
        frame = read(path, usecols=kept, disable_datetime_conversion=True)[0]
    except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
        raise DataError(f"{file.location} cannot be read: {error}. Save it again, or as CSV.") from None
    return _Contents(pd.DataFrame({name: _plain(column) for name, column in frame.items()}), about)


def _pooled(name: str, own: _Contents, files: list[_Contents]) -> tuple[dict[Any, str], list[Any]]:
    """The column's labels, and its distinct values if it has labels. Files that agree share theirs."""
    pairs = {pair for each in files for pair in each.about.variable_value_labels.get(name, {}).items()}
    sizes = [len(each.about.variable_value_labels.get(name, {})) for each in files]
    # They disagree if a code has two labels, or if a label has one code here and another there.
    if len(dict(pairs)) < len(pairs) or len({label for _, label in pairs}) < len(pairs) > max(sizes):
        pairs, files = set(own.about.variable_value_labels.get(name, {}).items()), [own]
    columns = [each.frame[name] for each in files if name in each.frame and pairs]
    values = {value for column in columns for value in column.dropna().unique()}
    return dict(pairs), sorted(values, key=lambda value: (isinstance(value, str), value))


def _plain(column: pd.Series) -> pd.Series:
    """In these files an empty string stands for missing text, and SPSS stores integers as floats."""
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "string":
        return column.mask(column == "")
    values = column.dropna()
    is_whole = kind == "floating" and ((values % 1 == 0) & (values.abs() < 2**53)).all()
    return column.astype("Int64") if kind == "integer" or is_whole else column


def _labelled(
    column: pd.Series, labels: Mapping[Any, str], values: list[Any], usage: Usage
) -> tuple[pd.Series, str | None]:
    """The column and a note. It is a category if every value has a label, and keeps its codes if it must."""
    name = str(column.name)
    found = {value: labels[value] for value in values if value in labels}
    if not found:
        return column, None
    codes = {value: value if isinstance(value, str) else number_label(value) for value in found}
    shown = ", ".join(f"{codes[value]} is {label!r}" for value, label in list(found.items())[:_MOST_SHOWN])
    if len(found) < len(values) and not usage.is_label(name):
        return column, f"Column {name!r} has labels for only some values, so they are not used: {shown}."
    if usage.needs_codes(name):
        note = f"Column {name!r} keeps its codes: {shown}."
        return column if usage.is_quantity(name) else column.astype("category"), note
    shared = {label for label, count in Counter(found.values()).items() if count > 1}
    texts = {
        value: f"{label} ({codes[value]})" if label in shared else label for value, label in found.items()
    }
    category = column.astype(object).astype(pd.CategoricalDtype(values))
    return category.cat.rename_categories([texts.get(value, str(value)) for value in values]), None


def _unit_of(format: str | None) -> str | None:
    return next((unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, format or "")), None)


def _as_dates(column: pd.Series, unit: str) -> pa.Array:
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
