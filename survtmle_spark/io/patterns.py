"""From a path, a folder or a pattern to its files. `*`, `**`, `?`, `[ab]` and `{a,b}` work anywhere."""

import glob
import os
import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from survtmle_spark.io.files import File, files_at, is_hidden, nearest_existing, remote_files
from survtmle_spark.io.locations import CatalogTable, Local, Location, Remote, literal, same_store, steps_of
from survtmle_spark.io.spark import SparkSession

_WILD = re.compile(r"[*?\[{]")
_SEGMENT = re.compile(r"(?:\{[^{}]*\}|[^/])+")


@dataclass(frozen=True)
class Matches:
    root: str  # the URI of what was named, or of the folder in which a pattern starts
    segments: tuple[str, ...]  # the parts of the pattern below the root; empty if there is no pattern
    paths: tuple[str, ...]  # as Spark's readers take them
    files: list[File]

    def below_root(self, file: File) -> list[str]:
        """The folders from the root down to the file, then its name."""
        return steps_of(file.location.uri)[len(steps_of(self.root)) :]


def is_pattern(location: Local | Remote) -> bool:
    exists = isinstance(location, Local) and location.path.exists()
    return not exists and _WILD.search(location.uri) is not None


def expand(location: Local | Remote, spark: SparkSession | None) -> Matches | None:
    """The files that the location names, or None if nothing is there."""
    return _local(location) if isinstance(location, Local) else _remote(location, spark)


def reaches(pattern: Location, location: Location, file: str) -> bool:
    """Whether the pattern matches the location, a folder above it, or `file`, a path within it."""
    if isinstance(pattern, CatalogTable) or isinstance(location, CatalogTable):
        return False
    steps = steps_of(f"{location.uri}/{file}")
    # Readers skip whatever is hidden below a folder that matches.
    depths = [depth for depth in range(1, len(steps) + 1) if not any(map(is_hidden, steps[depth:]))]
    choices = _without_braces(pattern.uri) if same_store(pattern, location) and is_pattern(pattern) else []
    return any(_fits(steps[:depth], steps_of(choice)) for choice in choices for depth in depths)


def linked(location: Local) -> list[Local]:
    """The other paths and patterns that a reader of this one gets to, through symbolic links."""
    root = nearest_existing(location.path)
    choices = _without_braces("/".join(location.path.relative_to(root).parts))
    pending, seen, found = [(root, Path(choice).parts) for choice in choices], set(), []
    while pending:
        folder, steps = visit = pending.pop()
        if visit in seen or not os.access(folder, os.R_OK) or not folder.is_dir():
            continue
        seen.add(visit)
        first, rest = steps[0] if steps else "*", steps[1:]  # a folder is read with all that is in it
        if first == "**":
            pending.append((folder, rest))
            first, rest = "*", steps
        for entry in list(os.scandir(folder)):
            if (entry.is_symlink() or entry.is_dir()) and _fits([entry.name], [first]):
                real = Path(os.path.realpath(entry) if entry.is_symlink() else entry)
                found += [Local(real.joinpath(*rest))] if entry.is_symlink() else []
                pending.append((real, rest))
    return found


def _local(location: Local) -> Matches | None:
    # A folder that exists is meant as it is written, even with brackets in its name.
    root = nearest_existing(location.path)
    segments = location.path.relative_to(root).parts
    found = {
        path
        for pattern in _without_braces("/".join(segments))
        for path in (glob.glob(pattern, root_dir=root, recursive=True) if segments else [""])  # noqa: PTH207  as a shell does
    }
    matches = sorted({root / path for path in found if not any(map(is_hidden, Path(path).parts))})
    if "**" in segments:  # it matches a folder and also the files in it
        matches = [path for path in matches if path.is_file()]
    if not matches:
        return None
    paths = tuple(literal(Local(path).uri) for path in matches)
    files = [file for path in matches for file in files_at(Local(path), None)]
    return Matches(Local(root).uri, segments, paths, files)


def _remote(location: Remote, spark: SparkSession | None) -> Matches | None:
    wild = _WILD.search(location.uri)
    root = location.uri[: location.uri.rindex("/", 0, wild.start())] if wild else location.uri
    segments = tuple(_SEGMENT.findall(location.uri[len(root) :]))
    deep = "**" in segments  # Hadoop reads ** as *, so we list everything and match it here
    listed = remote_files(spark, root if deep else location.uri)
    if listed is None:
        return None
    found = Matches(root, segments, (location.uri,), listed)
    patterns = [pattern.split("/") for pattern in _without_braces("/".join(segments))]
    files = [
        file
        for file in listed
        if not any(map(is_hidden, names := found.below_root(file)))
        and (not deep or any(_fits(names, pattern) for pattern in patterns))
    ]
    if deep or len(files) < len(listed):
        return Matches(root, segments, tuple(literal(file.location.uri) for file in files), files)
    return found


def _without_braces(pattern: str) -> list[str]:
    braces = re.search(r"\{([^{}]*)\}", pattern)
    if braces is None:
        return [pattern]
    before, after = pattern[: braces.start()], pattern[braces.end() :]
    return [each for choice in braces[1].split(",") for each in _without_braces(before + choice + after)]


def _fits(names: list[str], pattern: list[str]) -> bool:
    if not names or not pattern:
        return not names and not pattern
    if is_hidden(names[0]):  # no wildcard matches it
        return names[0] == pattern[0] and _fits(names[1:], pattern[1:])
    if pattern[0] == "**":
        return len(pattern) == len(names) == 1 or _fits(names, pattern[1:]) or _fits(names[1:], pattern)
    return (names[0] == pattern[0] or fnmatchcase(names[0], pattern[0])) and _fits(names[1:], pattern[1:])
