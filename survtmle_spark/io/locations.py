"""What a user's `input` or `output` names: a path on this machine, a URI, or a catalog table."""

import os
import posixpath
import re
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from survtmle_spark.errors import SettingsError
from survtmle_spark.redact import redact

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")  # two letters or more, so that C:/data is a path
_SAME_SCHEME = {"s3a": "s3", "s3n": "s3", "abfss": "abfs", "wasbs": "wasb"}
_NAME_PART = r"`(?:[^`]|``)+`|[^.`]+"


@dataclass(frozen=True)
class Local:
    """A path on the driver's disk."""

    path: Path

    def __str__(self) -> str:
        return str(self.path)

    @property
    def uri(self) -> str:
        """The path for Spark, whose default file system may be another one."""
        path = self.path.as_posix()
        # Databricks mounts volumes on every machine, and refuses them under file:.
        return path if path.startswith("/Volumes/") else f"file:/{path.lstrip('/')}"


@dataclass(frozen=True, repr=False)
class Remote:
    """A URI that only Spark's file systems open."""

    uri: str

    def __str__(self) -> str:
        return redact(self.uri)


@dataclass(frozen=True)
class CatalogTable:
    """A table or view in Spark's catalog."""

    parts: tuple[str, ...]

    def __str__(self) -> str:
        return redact("table:" + ".".join(self.parts))

    @property
    def sql(self) -> str:
        return ".".join(map(quoted, self.parts))


Location = Local | Remote | CatalogTable


def parse(location: str | os.PathLike[str]) -> Location:
    text = os.fspath(location)
    if not text.strip():
        raise SettingsError("A location is empty. Give a path, a URI or table:NAME.")
    if text.startswith("table:"):
        return _table(text.removeprefix("table:").strip())
    if text.startswith("file:"):
        text = re.sub(r"^file:(//(localhost)?(?=/))?", "", text)
        text = text if os.path.lexists(text) else unquote(text)
    elif _SCHEME.match(text):
        return Remote(text.rstrip("/") if text.count("/") > 3 or not text.endswith("//") else text)
    return Local(Path(os.path.expanduser(text)).resolve())  # noqa: PTH111  Path's raises on "~typo"


def _table(name: str) -> CatalogTable:
    if not re.fullmatch(rf"(?:{_NAME_PART})(?:\.(?:{_NAME_PART}))*", name):
        raise SettingsError(
            f"{redact(name)!r} is not a table's name. Write table:NAME, table:SCHEMA.NAME or "
            "table:CATALOG.SCHEMA.NAME, with backticks around a part that holds a dot."
        )
    parts = re.findall(_NAME_PART, name)
    return CatalogTable(tuple(part[1:-1].replace("``", "`") if part[0] == "`" else part for part in parts))


def quoted(name: str) -> str:
    """A name as one SQL identifier."""
    return "`" + name.replace("`", "``") + "`"


def text_literal(text: str) -> str:
    """A string literal for Spark SQL, escaped so that Spark does not substitute a ${variable} in it."""
    return "'" + re.sub(r"['\\$]", lambda found: f"\\u{ord(found[0]):04x}", text) + "'"


def literal(uri: str) -> str:
    """The URI with its wildcard characters escaped, so that Spark's readers do not take it for a pattern."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", uri)


def path_of(uri: str) -> str:
    """The URI without its scheme and host, which Hadoop may spell differently from the user."""
    return re.sub(r"^[^/]*:(//[^/]*)?", "", uri)


def steps_of(uri: str) -> list[str]:
    """The names in a URI's path, without the `.`, `..` and doubled slashes that Hadoop resolves."""
    return [step for step in posixpath.normpath(f"/{path_of(uri)}").split("/") if step]


def same_store(first: Local | Remote, second: Local | Remote) -> bool:
    """Whether the two may be on one file system. A URI with no host means the default one."""
    if isinstance(first, Local) or isinstance(second, Local):
        return type(first) is type(second)
    (scheme, host), (other_scheme, other_host) = _store(first.uri), _store(second.uri)
    return scheme == other_scheme and (host == other_host or not host or not other_host)


def _store(uri: str) -> tuple[str, str]:
    scheme, _, authority = uri.removesuffix(path_of(uri)).lower().partition(":")
    without_password_or_port = re.sub(r"^//([^@]*:[^@]*@)?|:\d+$", "", authority)
    return _SAME_SCHEME.get(scheme, scheme), without_password_or_port


def steps_below(outer: Location, inner: Location) -> list[str] | None:
    """The names that lead from `outer` down to `inner`: none if they are the same, None if it is outside."""
    if isinstance(outer, CatalogTable) or isinstance(inner, CatalogTable):
        return [] if str(outer).casefold() == str(inner).casefold() else None
    above, steps = steps_of(outer.uri), steps_of(inner.uri)
    return steps[len(above) :] if same_store(outer, inner) and steps[: len(above)] == above else None
