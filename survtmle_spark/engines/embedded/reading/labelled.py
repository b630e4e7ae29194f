"""Opening Stata and SPSS files, with their value labels. The used columns must fit in memory."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from survtmle_spark.engines.embedded.reading.found import Found, Wanted, import_extra, path_of
from survtmle_spark.engines.embedded.reading.pandas_frames import to_arrow
from survtmle_spark.engines.embedded.reading.stacking import fragment_of, stacked
from survtmle_spark.engines.embedded.scan import TableScan
from survtmle_spark.errors import DataError
from survtmle_spark.io.formats.finding import InputFiles
from survtmle_spark.io.usage import Usage
from survtmle_spark.table.labels import number_label

_MOST_SHOWN = 6


def open_labelled(source: InputFiles, wanted: Wanted) -> Found:
    library = import_extra("pyreadstat", source)
    fragments, notes = [], []
    for at, file in enumerate(source.files):
        spss = library.read_por if file.name.lower().endswith(".por") else library.read_sav
        read = library.read_dta if source.format == "stata" else spss
        try:
            names = read(str(path_of(file)), metadataonly=True)[1].column_names
            frame, about = read(str(path_of(file)), usecols=list(filter(wanted.keeps, names)) or names[:1])
        except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
            raise DataError(f"{file.location} cannot be read: {error}. Save it again, or as CSV.") from None
        columns = {name: pa.nulls(len(frame)) for name in names}
        for name, column in frame.items():
            values, note = _labelled(_plain(column), about.variable_value_labels.get(name, {}), wanted.usage)
            columns[name] = to_arrow(values)
            notes += [note] if note and wanted.usage.uses(name) else []
        fragments.append(fragment_of(source, at, TableScan(pa.table(columns))))
    return Found(stacked(fragments), {}, tuple(dict.fromkeys(notes)))


def _plain(column: pd.Series) -> pd.Series:
    """In these files an empty string stands for missing text, and SPSS stores integers as floats."""
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "string":
        return column.mask(column == "")
    values = column.dropna()
    is_whole = kind == "integer" or (
        kind == "floating" and ((values % 1 == 0) & (values.abs() < 2**53)).all()
    )
    return column.astype("Int64") if is_whole else column


def _labelled(column: pd.Series, labels: Mapping[Any, str], usage: Usage) -> tuple[pd.Series, str | None]:
    """The column and a note. It is a category if every value has a label, and keeps its codes if it must."""
    name = str(column.name)
    values = sorted(column.dropna().unique()) if labels else []
    found = {value: labels[value] for value in values if value in labels}
    if not found:
        return column, None
    codes = {value: value if isinstance(value, str) else number_label(value) for value in found}
    shown = ", ".join(f"{codes[value]} is {label!r}" for value, label in list(found.items())[:_MOST_SHOWN])
    if len(found) < len(values) and not usage.is_label(name):
        return column, f"Column {name!r} has labels for only some values, so they are not used: {shown}."
    if usage.needs_number(name):
        note = f"Column {name!r} keeps its codes: {shown}."
        return column if usage.is_quantity(name) else column.astype("category"), note
    shared = {label for label, count in Counter(found.values()).items() if count > 1}
    texts = {
        value: f"{label} ({codes[value]})" if label in shared else label for value, label in found.items()
    }
    category = column.astype(object).astype(pd.CategoricalDtype(values))
    return category.cat.rename_categories([texts.get(value, str(value)) for value in values]), None
