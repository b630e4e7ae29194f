"""Hiding credentials before text reaches a message, a log or the results table."""

import re

HIDDEN = "***"

# No pattern consumes a double quote or a backslash, so redacted JSON is still JSON.
_PLAIN = r"""[^\s"\\]"""
# Secret keys may hold "/" and "@". "host:8020/a@b" is a port and a path, not a password.
_PASSWORD_IN_URI = re.compile(rf"""://[^\s"\\/:@]*:(?!\d+/){_PLAIN}*?@(?![^\s"\\/]*@)""")
_TOKEN_IN_URI = re.compile(r"""\b(https?://)[^\s"\\/:@]+@""", re.IGNORECASE)
_QUERY = re.compile(rf"""(://[^\s"\\?]*\?)[\w.%-]+={_PLAIN}*?(?=['`).,]*(?:[\s"\\]|$))""")
_SECRET = r"(?:secret|passw(?:or)?d|pwd|token|credentials?|signature|(?:access|account|private|api)[._-]?key)"
# A dotted property may name the secret anywhere (fs.azure.account.key.HOST); a bare name must end in it,
# so that a column such as token_count is left alone.
_PROPERTY = re.compile(
    rf"""(?P<key>(?:\.(?:{_SECRET}|sas|encryption\.key)(?:\.[\w.-]{{0,200}})?|{_SECRET}|\bsig)"""
    rf"""(?:=|['"]\s*:\s*['"]))(?:'[^'"\\]*'|[^\s"'\\&;]+)""",
    re.IGNORECASE,
)


def redact(text: object) -> str:
    """The text without the credentials of URIs, query strings and key=value properties."""
    hidden = _PASSWORD_IN_URI.sub(f"://{HIDDEN}@", str(text))
    hidden = _TOKEN_IN_URI.sub(rf"\g<1>{HIDDEN}@", hidden)
    hidden = _QUERY.sub(rf"\g<1>{HIDDEN}", hidden)
    return _PROPERTY.sub(rf"\g<key>{HIDDEN}", hidden)
