"""The settings that override what is detected in a CSV file."""

import codecs
from dataclasses import dataclass

from survtmle_spark.errors import SettingsError, refuse

_NAMED = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " ", "point": "."}
LAST_HEADER_ROW = 1000


@dataclass(frozen=True)
class CsvOptions:
    """None means detect. `quote` may be "none"; `header_row` counts lines from 1."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    quote: str | None = None
    header_row: int | None = None

    def __post_init__(self) -> None:
        for name in ("separator", "decimal"):
            value = getattr(self, name)
            object.__setattr__(self, name, _NAMED.get(value, value))
        if self.quote == "none":
            object.__setattr__(self, "quote", "")
        refuse(SettingsError, self._problems())

    def _problems(self) -> list[str]:
        separator, quote, row = self.separator, self.quote, self.header_row
        rules = {
            f"`csv_encoding` must name a text encoding, such as utf-8 or cp1252, not {self.encoding!r}.": (
                self.encoding is None or _is_encoding(self.encoding)
            ),
            f"`csv_separator` must be one character, or tab, not {separator!r}.": (
                separator is None or (len(separator) == 1 and separator not in '\r\n"\\\0')
            ),
            f"`csv_decimal` must be '.' or ',', not {self.decimal!r}.": self.decimal in (None, ".", ","),
            f"`csv_quote` must be one character other than the separator, or none, not {quote!r}.": (
                not quote or (len(quote) == 1 and quote != separator and quote not in "\r\n")
            ),
            f"`csv_header_row` must be a line number from 1 to {LAST_HEADER_ROW:,}, not {row!r}.": (
                row is None or (isinstance(row, int) and 1 <= row <= LAST_HEADER_ROW)
            ),
        }
        return [message for message, holds in rules.items() if not holds]


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(codecs.lookup(name).name)
    except (LookupError, ValueError):
        return False
    return True
