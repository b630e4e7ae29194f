"""The report's file: whether it can be written, and writing it in one step."""

import os
from pathlib import Path

from survtmle_spark.errors import SettingsError
from survtmle_spark.io.files import disk_errors, nearest_existing, replacing
from survtmle_spark.io.locations import Local, parse

_HTML_STARTS = (b"<!doctype html", b"<html")


def checked_path(path: str | os.PathLike[str]) -> Path:
    """Where the report would go. Nothing is created."""
    location = parse(path)
    if not isinstance(location, Local):
        raise SettingsError(f"`report` must be a file on the driver's disk, not {str(location)!r}.")
    with disk_errors("checking the report's path"):
        problem = (
            "is a folder" if os.fspath(path).endswith(("/", os.sep)) else _why_not_writable(location.path)
        )
    if problem:
        raise SettingsError(f"`report`: {str(location)!r} {problem}. Name another file, such as report.html.")
    return location.path


def replace_text(path: Path, text: str) -> None:
    with disk_errors("writing the report"), replacing(path) as stream:
        stream.write(text.encode())


def _why_not_writable(path: Path) -> str | None:
    if path.is_dir():
        return "is a folder"
    if path.exists() and not (path.is_file() and _replaceable(path)):
        return "exists and is not HTML, so it will not be overwritten"
    folder = nearest_existing(path.parent)
    if not folder.is_dir():
        return f"cannot be made, because {str(folder)!r} is not a folder"
    if not os.access(folder, os.W_OK | os.X_OK) or (path.exists() and not os.access(path, os.W_OK)):
        return "cannot be written, for lack of permission"
    return None


def _replaceable(path: Path) -> bool:
    """Whether the file holds HTML, whatever its name, or is empty like one that `mktemp` makes."""
    with path.open("rb") as stream:
        start = stream.read(1024)
    return not start or start.removeprefix(b"\xef\xbb\xbf").lstrip().lower().startswith(_HTML_STARTS)
