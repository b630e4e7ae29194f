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
# Most types' docstrings repeat the comment on their key. For these keys, the last sentence adds to it.
EXPLAINED = {"design", "interval", "model_error", "whole_table", "trend_test", "cohorts", "diagnostics"}


class Reference:
    """Lists each type's keys once, under the first key that holds it."""

    def __init__(self, text):
        self.source = text.splitlines()
        self.classes = {each.name: each for each in ast.parse(text).body if isinstance(each, ast.ClassDef)}
        self.first_key = {}

    def lines(self, name, depth=0):
        node = self.classes[name]
        all_optional = any(each.arg == "total" for each in node.keywords)
        for key in (each for each in node.body if isinstance(each, ast.AnnAssign)):
            annotation = ast.unparse(key.annotation)
            inner = min(set(re.findall(r"\w+", annotation)) & self.classes.keys() - ELSEWHERE, default=None)
            label = f"`{key.target.id}{'[]' if inner and 'list[' in annotation else ''}`"
            shown = f"[{label}]" if all_optional or "NotRequired" in annotation else label
            line = f"{'  ' * depth}- {shown}: {self.meaning(name, key, inner)}"
            if inner in self.first_key:
                yield f"{line} Its keys are those of {self.first_key[inner]}."
                continue
            yield line
            if inner:
                self.first_key[inner] = label
                yield from self.lines(inner, depth + 1)

    def meaning(self, name, key, inner):
        comment = self.source[key.end_lineno - 1].partition("  # ")[2]
        if not comment:
            raise ValueError(f"{name}.{key.target.id} needs a comment at the end of its line.")
        if inner and key.target.id in EXPLAINED:
            return f"{comment} {ast.get_docstring(self.classes[inner]).rpartition('. ')[2]}"
        return comment


def details_page():
    reference = Reference((Path(__file__).parent.parent / SOURCE).read_text(encoding="utf-8"))
    parts = [
        "# The keys of `details`",
        f"<!-- Made by `python scripts/generate.py` from {SOURCE}. Edit that. -->",
        INTRODUCTION,
    ]
    for name, heading in ROOTS.items():
        about = ast.get_docstring(reference.classes[name])
        parts += [f"## {heading}", about, "\n".join(reference.lines(name))]
    return "\n\n".join(parts) + "\n"
