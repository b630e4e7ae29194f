"""Settings from a YAML file."""

from pathlib import Path
from typing import Any

import yaml

from survtmle_spark.errors import SettingsError

MAX_BYTES = 1_000_000
MAX_DEPTH = 20
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}


class _TextLoader(yaml.BaseLoader):
    """Builds only text, lists and mappings. YAML's own typing would read `007` as 7 and `no` as false."""

    def construct_scalar(self, node: Any) -> Any:
        return None if node.style is None and node.value in ("", "~", "null") else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value!r} is given twice", problem_mark=key.start_mark
                )
            seen.add(key.value if isinstance(key.value, str) else None)
        return super().construct_mapping(node, deep)


def read_config(path: str, max_bytes: int = MAX_BYTES, max_depth: int = MAX_DEPTH) -> dict[str, Any]:
    try:
        with Path(path).open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise SettingsError(f"Cannot read the settings file {path!r}: {error.strerror}.") from None
    if len(content) > max_bytes:
        raise SettingsError(
            f"{path!r} is larger than {max_bytes:,} bytes. `--max-config-bytes` lifts the limit."
        )
    try:
        _check_shape(content, path, max_depth)
        settings = yaml.load(content, _TextLoader)
    except (yaml.YAMLError, RecursionError) as error:
        where = _on_line(getattr(error, "problem_mark", None))
        reason = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise SettingsError(f"{path!r} is not valid YAML in UTF-8 or UTF-16{where}: {reason}.") from None
    if not isinstance(settings, dict):
        raise SettingsError(f"{path!r} must hold lines of the form `setting: value`.")
    return settings


def _on_line(mark: Any) -> str:
    return f" on line {mark.line + 1}" if mark else ""


def _check_shape(content: bytes, path: str, max_depth: int) -> None:
    """On the stream of events, before anything recursive is built."""
    depth = 0
    for event in yaml.parse(content, _TextLoader):
        if (tag := getattr(event, "tag", None)) and tag not in _PLAIN_TAGS:
            raise SettingsError(
                f"{path!r} has the tag {tag!r}{_on_line(event.start_mark)}. Settings are plain values: "
                "take the tag out, or put quotes around a value that starts with `!`."
            )
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > max_depth:
            raise SettingsError(
                f"{path!r} is nested deeper than {max_depth}. `--max-config-depth` lifts the limit."
            )
