"""Spark's functions of dates and times. A `timestamp` is a local time and a `timestamptz` an instant."""

import re
from functools import partial

from survtmle_spark.engines.sql.casts import cast, local_time, now, rounded
from survtmle_spark.engines.sql.operators import MICROSECONDS, MONTHS, arithmetic, span
from survtmle_spark.engines.sql.pieces import Functions, Piece, UntranslatableError, piece, string
from survtmle_spark.engines.sql.types import is_number
from survtmle_spark.io.expressions import is_all_digits

TAKE_A_UNIT = ("datediff", "date_diff", "timestampdiff", "dateadd", "date_add", "timestampadd")
_UNITS = {"yyyy": "year", "yy": "year", "mon": "month", "mm": "month", "dd": "day"}
_MONTHS_APART = "((year(#1) - year(#0)) * 12 + month(#1) - month(#0))"
_INTO_MONTH = "(day(#{0}) * 86400 + floor(epoch(#{0})) - epoch(date_trunc('day', #{0})))"
# The fields of Java's date formats, which Spark uses, as DuckDB writes them.
_FIELDS = {
    **{"yyyy": "%Y", "y": "%Y", "MM": "%m", "M": "%-m", "MMM": "%b", "MMMM": "%B", "dd": "%d", "d": "%-d"},
    **{"DDD": "%j", "D": "%-j", "E": "%a", "EE": "%a", "EEE": "%a", "EEEE": "%A", "a": "%p"},
    **{"HH": "%H", "H": "%-H", "hh": "%I", "h": "%-I", "mm": "%M", "m": "%-M", "ss": "%S", "s": "%-S"},
    **{"SSS": "%g", "SSSSSS": "%f", "yy": "%y"},
}


def _unit(unit: Piece, known: tuple[str, ...]) -> str:
    name = _UNITS.get(unit.text.lower(), unit.text.lower())
    if name not in known:
        raise UntranslatableError(f"the unit {unit.text!r} has no translation")
    return name


def _units_between(unit: Piece, start: Piece, end: Piece) -> Piece:
    """Counts whole units of local time elapsed. DuckDB's `date_diff` would count the boundaries crossed."""
    name, ends = _unit(unit, (*MONTHS, *MICROSECONDS)), (local_time(start), local_time(end))
    if name in MICROSECONDS:
        return piece("bigint", f"(epoch_us(#1) - epoch_us(#0)) // {MICROSECONDS[name]}", *ends)
    # As Java does: a last day that is not whole is dropped, and then the days of the month are compared.
    last = """CAST(#1 AS date) + CASE
        WHEN CAST(#1 AS date) > CAST(#0 AS date) AND CAST(#1 AS time) < CAST(#0 AS time) THEN -1
        WHEN CAST(#1 AS date) < CAST(#0 AS date) AND CAST(#1 AS time) > CAST(#0 AS time) THEN 1 ELSE 0 END"""
    template = f"({_MONTHS_APART} * 32 + day(#1) - day(#0)) // {32 * MONTHS[name]}"
    return piece("bigint", template, ends[0], piece("date", last, *ends))


def _add_units(unit: Piece, count: Piece, start: Piece) -> Piece:
    start = start if start.type == "timestamp" else cast(start, "timestamptz")
    name, count = _unit(unit, (*MONTHS, *MICROSECONDS)), cast(count, "bigint")
    if name in (*MONTHS, "week", "day"):
        return arithmetic("+", start, span(count, name))
    return piece(start.type, f"#0 + to_microseconds(#1 * {MICROSECONDS[name]})", start, count)


def _months_between(end: Piece, start: Piece) -> Piece:
    same_day = "day(#0) = day(#1) OR (day(#0) = day(last_day(#0)) AND day(#1) = day(last_day(#1)))"
    seconds = f"{_INTO_MONTH.format(1)} - {_INTO_MONTH.format(0)}"
    template = f"{_MONTHS_APART} + CASE WHEN {same_day} THEN 0 ELSE ({seconds}) / {31 * 86_400} END"
    type = "timestamp" if {start.type, end.type} <= {"date", "timestamp"} else "timestamptz"
    return rounded(piece("double", template, cast(start, type), cast(end, type)), 8)


def _trunc(value: Piece, unit: Piece) -> Piece:
    name = _unit(unit, (*MONTHS, "week"))
    return piece("date", f"CAST(date_trunc('{name}', #0) AS date)", cast(value, "date"))


def _date_trunc(unit: Piece, value: Piece) -> Piece:
    name = _unit(unit, (*MONTHS, *MICROSECONDS))
    clock = local_time(value)
    start = piece("timestamp", f"CAST(date_trunc('{name}', #0) AS timestamp)", clock)
    if name in (*MONTHS, "week", "day"):
        return cast(start, "timestamptz")
    return piece("timestamptz", "#0 - (#1 - #2)", cast(value, "timestamptz"), clock, start)


def _parsed(to: str, value: Piece, format: Piece) -> Piece:
    if is_number(value.type) and is_all_digits(format.text):
        text, format = _to_parse(cast(cast(value, "bigint"), "string"), format, from_number=True)
    elif value.type == "string":
        text, format = _to_parse(value, format)
    else:
        return cast(value, to)
    return cast(piece("timestamp", "try_strptime(#0, #1)", text, format), to)


def _field(name: str, value: Piece) -> Piece:
    return piece("int", f"CAST({name}(#0) AS int)", local_time(value))


def _formatted(value: Piece, format: Piece) -> Piece:
    return piece("string", "strftime(#0, #1)", local_time(value), _date_format(format))


def _unix_timestamp(value: Piece, format: Piece | None = None) -> Piece:
    instant = _parsed("timestamptz", value, format or string("yyyy-MM-dd HH:mm:ss"))
    return piece("bigint", "epoch_us(#0) // 1000000", instant)


def _from_unixtime(seconds: Piece, format: Piece | None = None) -> Piece:
    return _formatted(cast(cast(seconds, "bigint"), "timestamptz"), format or string("yyyy-MM-dd HH:mm:ss"))


def _date_format(pattern: Piece, *, parsing: bool = False) -> Piece:
    def translated(found: re.Match[str]) -> str:
        if found[1] is not None:
            return found[1].replace("%", "%%") or "'"
        if found[0] == "%":
            return "%%"
        # Spark reads a year of two digits as 20yy, and DuckDB the later ones as 19yy.
        if found[0] not in _FIELDS or (parsing and found[0] == "yy"):
            raise UntranslatableError(f"{found[0]!r} in a date format has no translation")
        return _FIELDS[found[0]]

    return string(re.sub(r"'([^']*)'|([A-Za-z])\2*|[%\[\]]", translated, pattern.text))


def _to_parse(text: Piece, pattern: Piece, *, from_number: bool = False) -> tuple[Piece, Piece]:
    """The text and format with which DuckDB's `strptime` gives what Spark reads by this pattern."""
    format = _date_format(pattern, parsing=True).text
    if is_all_digits(pattern.text):  # With no separators, only their widths tell the fields apart.
        width = sum({"Y": 4, "j": 3}.get(field, 2) for field in re.findall(r"\w", format))
        if format.startswith("%-") or (from_number and not format.startswith("%Y")):
            text = piece("string", f"repeat('0', {width} - length(#0)) || #0", text)  # 830 is 08:30
        if "%-" not in format[2:]:
            text = piece("string", f"if(length(trim(#0)) = {width}, #0, NULL)", text)
    elif "yyyy" in pattern.text:  # DuckDB would read 24 as the year 24.
        text = piece("string", r"if(regexp_matches(#0, '\d{4}'), #0, NULL)", text)
    if "%Y" not in format:  # DuckDB's default is 1900.
        text, format = piece("string", "'1970 ' || #0", text), "%Y " + format
    if re.search("%-?I", format) and "%p" not in format:
        text, format = piece("string", "#0 || ' AM'", text), format + " %p"
    return text, string(format)


FUNCTIONS: Functions = {
    "year|quarter|month|day|dayofmonth|dayofyear|weekofyear(date) int": "#name(#0)",
    "dayofweek(date) int": "dayofweek(#0) + 1",
    "weekday(date) int": "isodow(#0) - 1",
    "last_day(date) date": "last_day(#0)",
    "datediff|date_diff(date, date) int": "#0 - #1",
    "date_add|dateadd(date, int) date": "#0 + #1",
    "date_sub(date, int) date": "#0 - #1",
    "add_months(date, int) date": "#0 + to_months(#1)",
    "make_date(int, int, int) date": "TRY_CAST(printf('%04d-%d-%d', #0, #1, #2) AS date)",
    "to_date(date) date": "#0",
    "to_timestamp|try_to_timestamp(timestamptz) timestamptz": "#0",
    "timestamp_seconds(timestamptz) timestamptz": "#0",
    "unix_date(date) int": "#0 - DATE '1970-01-01'",
    "unix_seconds(timestamptz) bigint": "floor(epoch_us(#0) / 1e6)",
    "from_utc_timestamp(timestamptz, string) timestamptz": "timezone('UTC', timezone(#1, #0))",
    "to_utc_timestamp(timestamptz, string) timestamptz": "timezone(#1, timezone('UTC', #0))",
    **{name: partial(_field, name) for name in ("hour", "minute", "second")},
    "datediff|date_diff|timestampdiff": _units_between,
    "dateadd|date_add|timestampadd": _add_units,
    "now|current_timestamp": now,
    "current_date": lambda: cast(now(), "date"),
    "months_between": _months_between,
    "trunc": _trunc,
    "date_trunc": _date_trunc,
    "to_date": partial(_parsed, "date"),
    "to_timestamp|try_to_timestamp": partial(_parsed, "timestamptz"),
    "date_format": _formatted,
    "unix_timestamp|to_unix_timestamp": _unix_timestamp,
    "from_unixtime": _from_unixtime,
}
