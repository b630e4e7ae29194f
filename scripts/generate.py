"""Write the files that are made from the code: `python scripts/generate.py`."""

import ast
import inspect
import runpy
import textwrap
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import survtmle_spark
from survtmle_spark.settings import Settings
from survtmle_spark.settings.keywords import accepted, described
from survtmle_spark.warning import WarningKind

ROOT = Path(__file__).parent.parent
MADE = "Made by `python scripts/generate.py` from {}. Edit those."
PUBLIC = {name: getattr(survtmle_spark, name) for name in survtmle_spark.__all__}
FUNCTIONS = {name: each for name, each in PUBLIC.items() if inspect.isfunction(each)}
CLASSES = {name: each for name, each in PUBLIC.items() if inspect.isclass(each)}

SETTINGS = """\
A setting has one name: `pilot_n` in Python and YAML, `--pilot-n` as a flag. Flags override the file that
`--config` names. On the command line a list is comma-separated, and a name that holds a comma goes in double
quotes. Four settings [are code](columns.md#what-is-code).

| command | does |
| --- | --- |
| `survtmle run` | estimates, prints a summary, and writes `output` |
| `survtmle sample` | writes the drawn rows to `output` |
| `survtmle predict` | scores a table with a saved [effect model](effect-model.md) |
| `survtmle report RESULTS` | makes the [report](report.md) of a stored run |
| `survtmle simulate` | runs the [simulation study](validation.md) |
| `survtmle demo` | runs the example on the New York flights |

`--json` prints the rows as one JSON array, and nothing else, on stdout. Progress and warnings go to stderr,
through the logger `survtmle_spark`. The exit status is 2 for settings or data that you must mend,
and 1 for any other failure."""
API = """\
Everything here is imported from `survtmle_spark`, and nothing else in the package is public.
`**settings` stands for the keywords of [settings.md](settings.md), which `help` shows too, with examples."""
WARNINGS = """\
A warning marks a result that may not mean what it seems to. Its text is in the `warnings` column of the
[results table](results-table.md), and its code in `details`. The text names the cure. A code never changes,
so test for the code."""
STUB_IMPORTS = """import os
from collections.abc import Iterable, Mapping
from datetime import date
from os import PathLike
from typing import Any, Literal, Protocol

import pandas as pd
from typing_extensions import TypedDict, Unpack"""
STUB_ESTIMATOR = """class _Estimator(Protocol):
    def fit(self, *args: Any, **kwargs: Any) -> Any: ...
    def get_params(self) -> Any: ..."""


def page(title, source, *parts):
    return "\n\n".join([f"# {title}", f"<!-- {MADE.format(source)} -->", *parts]) + "\n"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(each.replace("|", r"\|") for each in line) + " |" for line in lines)


def settings_page():
    rows = [(f"`{each.name}`", each.metadata["meaning"], each.metadata["shown"]) for each in fields(Settings)]
    source = "survtmle_spark/settings/declaration.py"
    return page("Settings", source, SETTINGS, table(("setting", "meaning", "default"), rows))


def warning_kinds():
    """Each kind is defined beside its check, so the whole package is searched."""
    for path in sorted(ROOT.glob("survtmle_spark/**/*.py")):
        if "= WarningKind(" in path.read_text(encoding="utf-8"):
            module = import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            yield from (each for each in vars(module).values() if isinstance(each, WarningKind))


def warnings_page():
    kinds = sorted(set(warning_kinds()), key=lambda each: each.code)
    rows = [(f"`{each.code}`", each.cause) for each in kinds]
    return page(
        "Warnings", "the package's `WarningKind` constants", WARNINGS, table(("code", "is given when"), rows)
    )


def as_written(definition):
    """Its source, and the tree of that. The source has no list of settings added to it."""
    source = textwrap.dedent(inspect.getsource(definition))
    return source.splitlines(), ast.parse(source).body[0]


def heading(function):
    """As in `estimate(data: Any = None, **settings: Any) -> Result`."""
    arguments = ast.unparse(function.args).replace("=", " = ").removeprefix("self").removeprefix(", ")
    return f"{function.name}({arguments}) -> {ast.unparse(function.returns)}"


def description(definition):
    """The docstring's prose. Its examples, which end in no full stop, are left to `help` and the guides."""
    paragraphs = (ast.get_docstring(definition) or "").split("\n\n")
    return "\n\n".join(each for each in paragraphs if each.endswith("."))


def function_section(function):
    tree = as_written(function)[1]
    return f"## `{tree.name}`\n\n```text\n{heading(tree)}\n```\n\n{description(tree)}"


def class_section(kind):
    lines, tree = as_written(kind)
    members = []
    for each in tree.body:
        if isinstance(each, ast.AnnAssign) and not each.target.id.startswith("_"):
            comment = lines[each.end_lineno - 1].partition("  # ")[2]
            members.append((f"`{ast.unparse(each)}`", comment))
        elif isinstance(each, ast.FunctionDef) and not each.name.startswith("_"):
            is_property = any(ast.unparse(mark).endswith("property") for mark in each.decorator_list)
            name = f"{each.name}: {ast.unparse(each.returns)}" if is_property else heading(each)
            members.append((f"`{name}`", " ".join(description(each).split())))
    base = f" It is a `{kind.__base__.__name__}`." if issubclass(kind, Exception) else ""
    parts = [f"## `{tree.name}`", description(tree) + base]
    listed = "\n".join(f"- {name}: {meaning}" if meaning else f"- {name}" for name, meaning in members)
    return "\n\n".join([*parts, listed]).rstrip()


def api_page():
    functions = sorted(FUNCTIONS.values(), key=lambda each: (each.__module__, each.__code__.co_firstlineno))
    classes = sorted(CLASSES.values(), key=lambda each: issubclass(each, Exception))
    sections = [*map(function_section, functions), *map(class_section, classes)]
    return page("The Python interface", "the docstrings", API, *sections)


def keywords_class(name, base, settings):
    lines = [f"class {name}({base}, total=False):"]
    for each in settings:
        annotation = accepted(each).replace("BaseEstimator", "_Estimator")
        lines += [f"    {each.name}: {annotation}", f'    """{described(each)}"""']
    return "\n".join(lines)


def stub():
    """What editors and type checkers read in place of `__init__.py`."""
    of_a_sample = inspect.signature(survtmle_spark.estimate_from_sample).parameters
    functions = []
    for name, function in FUNCTIONS.items():
        tree = as_written(function)[1]
        keywords = "_OfASample" if name == "estimate_from_sample" else "_OfATable"
        typed = heading(tree).replace("**settings: Any", f"**settings: Unpack[{keywords}]")
        functions.append(f"def {typed}:\n" + textwrap.indent(f'"""{ast.get_docstring(tree)}"""', "    "))
    parts = [
        f"# {MADE.format('api.py and settings/declaration.py')}\n{STUB_IMPORTS}",
        "\n".join(f"from {each.__module__} import {name} as {name}" for name, each in CLASSES.items()),
        f"__version__: str\n__all__ = {survtmle_spark.__all__}",
        STUB_ESTIMATOR,
        keywords_class("_OfASample", "TypedDict", [f for f in fields(Settings) if f.name in of_a_sample]),
        keywords_class("_OfATable", "_OfASample", [f for f in fields(Settings) if f.name not in of_a_sample]),
    ]
    return "\n\n".join(parts + functions) + "\n"


def beside(script, function):
    """A function of another script in this folder, which is not a package."""
    return runpy.run_path(str(ROOT / "scripts" / f"{script}.py"))[function]


def combinations_page():
    before, listed, after = beside("combinations_page", "combinations")()
    return page("Combinations", "the estimands' `supports`", before, table(*listed), after)


FILES = {
    "docs/combinations.md": combinations_page,
    "docs/details.md": beside("details_page", "details_page"),
    "docs/api.md": api_page,
    "docs/settings.md": settings_page,
    "docs/warnings.md": warnings_page,
    "survtmle_spark/__init__.pyi": stub,
}

if __name__ == "__main__":
    for name, make in FILES.items():
        (ROOT / name).write_text(make(), encoding="utf-8")
