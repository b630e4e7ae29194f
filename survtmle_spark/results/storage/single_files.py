"""Outputs that are one text file on the driver's disk, such as the report. Each is replaced atomically."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from survtmle_spark.errors import SettingsError
from survtmle_spark.io.files import nearest_existing, replacing
from survtmle_spark.io.locations import Local, parse
from survtmle_spark.results.storage.checks import StoredKind
from survtmle_spark.results.storage.outputs import Target
from survtmle_spark.results.storage.recognising import refuse_inside_a_table


@dataclass(frozen=True)
class SingleFile(StoredKind):
    content: str  # completes "the file is not ..."
    start: bytes  # a regular expression for the first bytes of a file that may be overwritten
    example: str  # of a file's name

    def check(self, target: Target, format: str | None = None, *, spark: object = None) -> None:
        self.checked_path(target)

    def checked_path(self, target: Target) -> Path:
        """Where the file would go. Nothing is created."""
        location = parse(target)
        if not isinstance(location, Local):
            raise SettingsError(
                f"`{self.setting}` must be a file on the driver's disk, not {str(location)!r}."
            )
        with self.errors("checking", target):
            is_folder = os.fspath(target).endswith(("/", os.sep)) or location.path.is_dir()
            if problem := "is a folder" if is_folder else self._why_not_writable(location.path):
                raise SettingsError(
                    f"`{self.setting}`: {str(location)!r} {problem}. "
                    f"Name another file, such as {self.example}."
                )
            if not location.path.exists():
                refuse_inside_a_table(self.setting, location, None)
        return location.path

    def write(self, target: Target, text: str) -> None:
        with self.errors("writing", target), replacing(self.checked_path(target)) as stream:
            stream.write(text.encode())

    def _why_not_writable(self, path: Path) -> str | None:
        if path.exists() and not (path.is_file() and self._is_replaceable(path)):
            return f"exists and is not {self.content}, so it will not be overwritten"
        folder = nearest_existing(path.parent)
        if not folder.is_dir():
            return f"cannot be made, because {str(folder)!r} is not a folder"
        if not os.access(folder, os.W_OK | os.X_OK) or (path.exists() and not os.access(path, os.W_OK)):
            return "cannot be written, for lack of permission"
        return None

    def _is_replaceable(self, path: Path) -> bool:
        """Whether the file is of this kind, whatever its name, or is empty like one that `mktemp` makes."""
        with path.open("rb") as stream:
            head = stream.read(1024)
        return not head or re.match(self.start, head.removeprefix(b"\xef\xbb\xbf").lstrip()) is not None
