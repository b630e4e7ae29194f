"""Translates Java's regular expressions and date formats, which Spark uses, into DuckDB's."""

import re

from survtmle_spark.engines.sql.pieces import Piece, UntranslatableError, piece, string
from survtmle_spark.io.expressions import is_all_digits

_LINE_END = r"\n\r\x{85}\x{2028}\x{2029}"
_SPACE = r"\t\n\x0B\f\r "
_PART = re.compile(r"\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|.", re.DOTALL)
_FIELDS = {
    **{"yyyy": "%Y", "y": "%Y", "MM": "%m", "M": "%-m", "MMM": "%b", "MMMM": "%B", "dd": "%d", "d": "%-d"},
    **{"DDD": "%j", "D": "%-j", "E": "%a", "EE": "%a", "EEE": "%a", "EEEE": "%A", "a": "%p"},
    **{"HH": "%H", "H": "%-H", "hh": "%I", "h": "%-I", "mm": "%M", "m": "%-M", "ss": "%S", "s": "%-S"},
    **{"SSS": "%g", "SSSSSS": "%f", "yy": "%y"},
}


def regex(pattern: Piece, *, only_tested: bool = False) -> Piece:
    """Rewrites or refuses the parts that DuckDB's RE2 would accept but read differently from Java."""
    parts = {".": f"[^{_LINE_END}]", r"\s": f"[{_SPACE}]", r"\S": f"[^{_SPACE}]"}
    if re.search(r"\(\?[a-z]*[sm]", pattern.text):
        del parts["."]
    elif only_tested:  # Java's `$` also matches before a last line end
        parts["$"] = rf"(?:\r\n|[{_LINE_END}])?$"
    found = _PART.findall(pattern.text)
    for part in found:
        if part in (r"\v", r"\C") or (part[0] == "[" and re.search(r"&&|\[", re.sub(r"\\.", "", part[1:]))):
            raise UntranslatableError(f"{part} in a regular expression has no translation")
    return string("".join(_in_class(part) if part[0] == "[" else parts.get(part, part) for part in found))


def _in_class(part: str) -> str:
    return re.sub(r"\\.", lambda found: r"\x0B\s" if found[0] == r"\s" else found[0], part)


def can_match_nothing(pattern: Piece) -> bool:
    """Whether it can match the empty text mid-string, where Java finds more matches than RE2 does."""
    try:
        return bool(re.compile(pattern.text).match("\0\0", 1))
    except re.error:
        return False


def replacement(text: Piece) -> Piece:
    """Translates the replacement text of `regexp_replace`, in which Java writes a group as $1."""

    def translated(found: re.Match[str]) -> str:
        if found[0] in ("$", "\\"):
            raise UntranslatableError(f"the replacement {text.text!r} has no translation")
        return "\\" + found[2] if found[2] else found[1].replace("\\", "\\\\")

    return string(re.sub(r"\\(.)|\$(\d)|[$\\]", translated, text.text))


def date_format(pattern: Piece, *, parsing: bool = False) -> Piece:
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


def to_parse(text: Piece, pattern: Piece, *, from_number: bool = False) -> tuple[Piece, Piece]:
    """The text and format with which DuckDB's `strptime` gives what Spark reads by this pattern."""
    format = date_format(pattern, parsing=True).text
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
