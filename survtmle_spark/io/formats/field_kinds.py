"""What a field of text looks like: a whole number, a date, a missing value, a word...

The patterns are valid in Python, Java and RE2, and must match the whole field. The first that does decides.
"""

import re
from enum import IntEnum, auto


class Kind(IntEnum):
    EMPTY = auto()
    MISSING = auto()  # NA, NULL...
    INTEGER = auto()
    PADDED = auto()  # 007: a code, unless the column must be a number
    CODE = auto()  # 12E3 or 25 digits: a number, unless the column is a label
    NUMBER = auto()  # -1e5 or 1 234: no decimal mark
    POINT = auto()  # 1.5 or 1,234.5
    COMMA = auto()  # 1,5 or 1.234,5
    POINT_OR_THOUSANDS = auto()  # 1.234
    COMMA_OR_THOUSANDS = auto()  # 1,234
    FORMATTED = auto()  # $5, (5), 5-
    PERCENT = auto()
    TRUTH = auto()
    YES_NO = auto()
    DATE = auto()
    TIMESTAMP = auto()
    LOCAL_DATE = auto()  # 01/02/2024
    UNDECODED = auto()  # holds bytes that are not of the file's encoding
    DECOMPOSED = auto()  # a word whose accents are stored apart from their letters
    WORD = auto()


Rewrites = tuple[tuple[str, str], ...]  # patterns and their replacements, in which \1 is the first group

PADDING = " \t\r\n\0\u00a0\u202f\u200b\ufeff"
GROUP_MARKS = " \u00a0\u202f'\u2019"
MINUS = "\u2212"
_SIGN = f"[-+{MINUS}]?"
_EXPONENT = "(?:[eE][-+]?[0-9]+)?"
_SPACE = "[ \u00a0\u202f]"
_CURRENCY = "(?:[A-Z]{0,2}[$]|[€£¥₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|INR|CAD|AUD|CNY)"
_BEFORE = f"(?:[-+({MINUS}']|=\"|{_CURRENCY}|{_SPACE})*"
_AFTER = f'(?:[-){MINUS}"]|{_CURRENCY}|{_SPACE})*'
_DIGITS = f"[.]?[0-9][0-9.,{GROUP_MARKS}]*"
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?i:(?:{'|'.join(MONTHS)})[a-z]*\.?)"
WEEKDAY = r"(?i:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)"
_DAY = "[0-9]{1,2}(?:st|nd|rd|th)?"
_YEAR = "(?:[0-9]{2}){1,2}"
_TIME = r"(?:[ T,:]+[0-9]{1,2}:[0-9]{2}.*)?"
# A spreadsheet's errors, such as #DIV/0! and #VALUE!, in any language that has the Latin alphabet.
_ERROR = "#[¡¿]?[A-ZÀ-Ý][A-ZÀ-Ý/0_.]+[!?]|#N/?[VDB]|Err:5[0-9]{2}"


def _decimal(mark: str, other: str) -> str:
    groups = f"[1-9][0-9]{{0,2}}(?:[{other}{GROUP_MARKS}][0-9]{{2,3}})*[{other}{GROUP_MARKS}][0-9]{{3}}"
    plain = f"(?:[0-9]+[{mark}][0-9]*|[{mark}][0-9]+){_EXPONENT}"
    return f"{_SIGN}(?:{plain}|{groups}(?:[{mark}][0-9]*)?)"


_ISO_DATE = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
# These come first, and hold only if the field also casts to the SQL type.
CASTING = {
    Kind.INTEGER: ("[-+]?(?:0|[1-9][0-9]{0,18})", "bigint"),
    Kind.DATE: (_ISO_DATE, "date"),
    Kind.TIMESTAMP: (_ISO_DATE + "[T ][0-9].*", "timestamp"),
}
WITH_DIGITS = {
    Kind.MISSING: _ERROR,
    Kind.PADDED: "0[0-9]+",
    Kind.CODE: "[-+]?[0-9]+|[0-9]+[eE][0-9]+",
    Kind.POINT_OR_THOUSANDS: _SIGN + r"[1-9][0-9]{0,2}\.[0-9]{3}",
    Kind.COMMA_OR_THOUSANDS: _SIGN + r"[1-9][0-9]{0,2},[0-9]{3}",
    Kind.NUMBER: f"{_SIGN}(?:[0-9]+{_EXPONENT}|[1-9][0-9]{{0,2}}(?:[{GROUP_MARKS}][0-9]{{3}})+)",
    Kind.POINT: _decimal(".", ","),
    Kind.COMMA: _decimal(",", "."),
    Kind.LOCAL_DATE: (
        f"{WEEKDAY}?(?:[0-9]{{1,2}}[-/.][0-9]{{1,2}}[-/.]{_YEAR}"
        f"|[0-9]{{4}}(?:[-/.][0-9]{{1,2}}[-/.]|[-/ ]{MONTH}[-/ ])[0-9]{{1,2}}"
        f"|{_DAY}[-/. ]*{MONTH}[-/, ]*{_YEAR}|{MONTH}[-/ ]{_DAY}[-/, ]+{_YEAR}){_TIME}"
    ),
    Kind.FORMATTED: _BEFORE + _DIGITS + _AFTER,
    Kind.PERCENT: f"{_BEFORE}{_DIGITS}{_AFTER}%{_AFTER}",
}
WITHOUT_DIGITS = {
    Kind.MISSING: r"(?i:na|n/a|#n/a|n\.a\.|<na>|-?nan|nat|null|none|\\N|\.)|" + _ERROR,
    Kind.NUMBER: "(?i:[-+]?inf(?:inity)?)",
    Kind.TRUTH: "(?i:true|false)",
    Kind.YES_NO: "(?i:yes|no|y|n)",
}
# Any other field is a word, unless it holds one of these anywhere.
WITHIN_WORDS = {Kind.UNDECODED: "\ufffd", Kind.DECOMPOSED: "[\u0300-\u036f]"}
# A fast path: most fields match one of these, and the rules above would give them the same kind.
COMMONEST = {
    Kind.POINT: r"-?(?:0\.[0-9]+|[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,}))",
    Kind.INTEGER: "-?(?:0|[1-9][0-9]{0,17})",
}

# These turn a valid FORMATTED or PERCENT field into a plain number.
UNFORMATTING: Rewrites = (
    (r'\A="(.*)"\z', r"\1"),
    (rf"\A'|{_SPACE}*(?:{_CURRENCY}|%){_SPACE}*", ""),
    (r"\A\( *(.*?) *\)\z", r"-\1"),
    (rf"\A(.*[0-9.]) ?[-{MINUS}]\z", r"-\1"),
)
ONLY_CURRENCY: Rewrites = ((rf"\A.*?({_CURRENCY}|\z).*\z", r"\1"),)


def kind_with_digits(field: str) -> Kind | None:
    """For the few fields that are examined without an engine. Any integer is a CODE, and any date local."""
    return next((kind for kind, pattern in WITH_DIGITS.items() if re.fullmatch(pattern, field)), None)


def decimal_mark(field: str) -> str | None:
    """The decimal mark that this field proves, if it proves one."""
    kind = kind_with_digits(field)
    return "." if kind is Kind.POINT else "," if kind is Kind.COMMA else None


def is_number(field: str) -> bool:
    numbers = (pattern for kind, pattern in WITH_DIGITS.items() if Kind.INTEGER < kind < Kind.FORMATTED)
    return any(re.fullmatch(pattern, field) for pattern in numbers)


def is_missing(field: str) -> bool:
    return not field or re.fullmatch(WITHOUT_DIGITS[Kind.MISSING], field) is not None
