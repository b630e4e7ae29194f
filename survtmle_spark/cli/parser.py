"""The commands and their flags. A setting's flag and help come from its declaration."""

import argparse
from collections.abc import Sequence
from dataclasses import Field, fields
from typing import Any, NoReturn

from survtmle_spark import __version__
from survtmle_spark.cli import commands
from survtmle_spark.errors import SettingsError, nearest
from survtmle_spark.settings import Settings, config_file, values
from survtmle_spark.settings.declaration import OF_PREDICT


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag like it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise SettingsError(f"{message}. See `{self.prog} --help`.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="survtmle", description="Causal effects with confidence intervals on very large tables."
    )
    parser.add_argument("--version", action="version", version=__version__)
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(command: Any) -> argparse.ArgumentParser:
        sub = choices.add_parser(command.__name__, help=command.__doc__, description=command.__doc__)
        sub.set_defaults(command=command, parser=sub)
        return sub

    for command in (commands.run, commands.sample):
        _add_settings(add(command))
    _add_prediction(add(commands.predict))
    report = add(commands.report)
    report.add_argument("results", nargs="?", help="the results table: a path, a URI or table:NAME")
    report.add_argument("--input", help="the same, as a flag")
    report.add_argument(
        "--report", "--output", default="report.html", help="the file to write (default: report.html)"
    )
    report.add_argument("--run-id", help="the run to show (default: the latest)")
    _add_study(add(commands.simulate))
    demo = add(commands.demo)
    demo.add_argument("--output", default="demo-output", help="the folder to write to (default: demo-output)")
    demo.add_argument("--json", action="store_true", help="print the result's rows as JSON")
    return parser


def parse(parser: argparse.ArgumentParser, argv: Sequence[str]) -> argparse.Namespace:
    """Unknown flags of `run` and `sample` are kept, to be reported with the settings' other problems."""
    arguments, unknown = parser.parse_known_args(argv)
    flags = [each.partition("=")[0] for each in unknown if each.startswith("--")]
    known = [flag for action in arguments.parser._actions for flag in action.option_strings]
    arguments.problems = [f"There is no flag {flag}. {nearest(flag, known)}" for flag in flags]
    if unknown and not flags:
        arguments.problems = [
            f"Cannot place {' '.join(unknown)!r}. Separate a list with commas, and quote spaces."
        ]
    if arguments.problems and "config" not in arguments:
        raise SettingsError(" ".join(arguments.problems))
    return arguments


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="a YAML file of settings; flags override it")
    parser.add_argument(
        "--json", action="store_true", help="print the rows as one JSON array, and nothing else"
    )
    for each in fields(Settings):
        _add_flag(parser, each)
    for name, default in (("bytes", config_file.MAX_BYTES), ("depth", config_file.MAX_DEPTH)):
        meaning = f"the limit on the settings file's {name} (default: {default:,})"
        parser.add_argument(f"--max-config-{name}", type=int, default=default, metavar="N", help=meaning)


def _add_prediction(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, help="the JSON file that --model-output wrote")
    own: dict[str, dict[str, Any]] = {
        "input": {"required": True},
        "id": {"help": "the columns that identify a row (default: those of the fit)"},
        "output": {"required": True, "help": "the table to write: a path, a URI or table:NAME"},
    }
    for each in fields(Settings):
        if each.name in OF_PREDICT:
            _add_flag(parser, each, **own.get(each.name, {}))


def _add_flag(parser: argparse.ArgumentParser, setting: Field[Any], **more: Any) -> None:
    shown = f" (default: {setting.metadata['shown']})" if setting.metadata["shown"] else ""
    options: dict[str, Any] = {
        "help": (setting.metadata["meaning"] + shown).replace("`", "").replace("%", "%%")
    }
    if setting.metadata["read"] is values.switch:
        options |= {"nargs": "?", "const": "true", "metavar": "BOOL"}
    elif setting.default == ():
        options["action"] = "append"
    parser.add_argument("--" + setting.name.replace("_", "-"), **options | more)


def _add_study(parser: argparse.ArgumentParser) -> None:
    def listed(text: str) -> list[str]:
        return text.split(",")

    def sizes(text: str) -> list[int]:
        return [values.whole(20)(each) for each in listed(text)]

    parser.add_argument(
        "--output", default="study", help="the folder for progress, tables and plot (default: study)"
    )
    parser.add_argument(
        "--study",
        type=listed,
        help="only these studies, such as default, paper, scored or shapes (default: all)",
    )
    parser.add_argument("--law", type=listed, help="only these laws")
    parser.add_argument("--n", type=sizes, help="only these sample sizes")
    parser.add_argument(
        "--repetitions", type=values.whole(1), help="for each scenario (default: the study's own)"
    )
    parser.add_argument("--workers", type=values.whole(1), help="processes (default: one for each core)")
    parser.add_argument("--tables-only", action="store_true", help="tabulate what is done, and run nothing")
