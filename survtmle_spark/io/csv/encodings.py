"""Detecting a file's encoding, and reading it with the few that Spark knows."""

import codecs
import re

from survtmle_spark.errors import DataError

FALLBACK = "cp1252"
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPARK_NAMES = {
    "utf-8": "UTF-8",
    "utf-16": "UTF-16",
    "utf-16-le": "UTF-16LE",
    "utf-16-be": "UTF-16BE",
    "utf-32": "UTF-32",
}


def canonical(name: str) -> str:
    name = codecs.lookup(name).name
    return "utf-8" if name in ("utf-8-sig", "ascii") else name


def detect(head: bytes) -> str:
    """From a byte-order mark, else from the bytes. Code pages cannot be told apart, so one is assumed."""
    for mark, name in _BOMS.items():
        if head.startswith(mark):
            return name
    start = head[:2000]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return name
    text = decode(head, "utf-8")
    bad = text.count("\ufffd") - head.count("\ufffd".encode())
    good = len(re.findall("[^\0-\x7f\ufffd]", text))
    # Mostly valid UTF-8 is UTF-8 with damage, which matters only if it is in a column that is used.
    return FALLBACK if bad > good else "utf-8"


def decode(head: bytes, encoding: str) -> str:
    """The start of a file, which may end in the middle of a character."""
    try:
        return codecs.getincrementaldecoder(encoding)(errors="replace").decode(head).removeprefix("\ufeff")
    except UnicodeError as error:
        raise DataError(f"The file is not {encoding} ({error}). Mend `csv_encoding`.") from None


def is_wide(encoding: str) -> bool:
    """Whether a line end is more than one byte, so that Spark cannot split the file into lines."""
    return encoding.startswith(("utf-16", "utf-32"))


def spark_name(encoding: str) -> str | None:
    """The encoding to give Spark; None if it cannot read this one even with `translation`."""
    if encoding in _SPARK_NAMES:
        return _SPARK_NAMES[encoding]
    decoder = codecs.getincrementaldecoder(encoding)
    one_byte_each = all(len(decoder(errors="replace").decode(bytes([byte]))) == 1 for byte in range(256))
    extends_ascii = bytes(range(128)).decode(encoding, "replace") == bytes(range(128)).decode()
    return "ISO-8859-1" if one_byte_each and extends_ascii else None


def translation(encoding: str) -> tuple[str, str]:
    """Spark reads a one-byte code page as Latin-1. Gives the characters it misreads, and the right ones."""
    if encoding in _SPARK_NAMES:
        return "", ""
    meant = bytes(range(256)).decode(encoding, "replace")
    differing = [byte for byte in range(256) if meant[byte] != chr(byte)]
    return "".join(map(chr, differing)), "".join(meant[byte] for byte in differing)
