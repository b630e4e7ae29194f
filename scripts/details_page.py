"""The reference for `details`, from the types and the comments of survtmle_spark/results/details.py."""

import ast
import re
from pathlib import Path

SOURCE = "survtmle_spark/results/details.py"
INTRODUCTION = """\
Each row of the [results table](results-table.md) has a JSON column `details`, and `result.details` is the
first row's. It holds aggregates, never rows. Keys are only ever added, so older runs lack the newer ones. A
key in brackets is not always there. A number that is not finite is null. `[]` marks a list of objects."""
ROOTS = {"RunDetails": "The run", "EstimateDetails": "The estimate"}
ELSEWHERE = {"SettingsDetails"}  # settings.md lists the settings


def details_page():
    text = (Path(__file__).parent.parent / SOURCE).read_text(encoding="utf-8")
    classes = {each.name: each for each in ast.parse(text).body if isinstance(each, ast.ClassDef)}
    paths = {name: [] for name in ROOTS}
    for name in ROOTS:
        _find_paths(classes, name, "", paths)
    parts = [
        "# The keys of `details`",
        f"<!-- Made by `python scripts/generate.py` from {SOURCE}. Edit that. -->",
        INTRODUCTION,
    ]
    for name, keys in paths.items():
        heading = ROOTS.get(name) or ", ".join(f"`{each}`" for each in keys)
        parts += [
            f"## {heading}",
            ast.get_docstring(classes[name]),
            _listed(classes[name], text.splitlines()),
        ]
    return "\n\n".join(parts) + "\n"


def _keys(node):
    return [each for each in node.body if isinstance(each, ast.AnnAssign)]


def _find_paths(classes, name, prefix, paths):
    """Add to `paths` the keys under which each type is stored, from this type down."""
    for key in _keys(classes[name]):
        annotation = ast.unparse(key.annotation)
        for inner in sorted(set(re.findall(r"\w+", annotation)) & classes.keys() - ELSEWHERE):
            path, is_new = f"{prefix}{key.target.id}{'[]' * ('list[' in annotation)}", inner not in paths
            paths.setdefault(inner, []).append(path)
            if is_new:
                _find_paths(classes, inner, f"{path}.", paths)


def _listed(node, source):
    all_optional = any(each.arg == "total" for each in node.keywords)
    lines = []
    for key in _keys(node):
        name, meaning = f"`{key.target.id}`", source[key.end_lineno - 1].partition("  # ")[2]
        if not meaning:
            raise ValueError(f"{node.name}.{key.target.id} needs a comment at the end of its line.")
        optional = all_optional or "NotRequired" in ast.unparse(key.annotation)
        lines.append(f"- {f'[{name}]' if optional else name}: {meaning}")
    return "\n".join(lines)
