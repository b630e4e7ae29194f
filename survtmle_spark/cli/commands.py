"""What each command does."""

import csv
import io
import json
import math
import sys
from argparse import Namespace
from contextlib import nullcontext, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from survtmle_spark.errors import SettingsError, SurvtmleError
from survtmle_spark.io.locations import CatalogTable, Local, parse
from survtmle_spark.io.spark.session import job_session
from survtmle_spark.redact import redact
from survtmle_spark.settings import Purpose, Settings, read_settings
from survtmle_spark.settings.config_file import read_config

_LISTS = [each.name for each in fields(Settings) if each.default == () and each.name != "derive"]
_WRITTEN = {"Results": "output", "Model": "model_output", "Report": "report"}
_DEMO = {
    "input": "demo:flights",
    "engine": "spark",
    "derive": "late_minutes=if(dep_delay < 0, 0, dep_delay)",
    "exposure": "late_minutes",
    "outcome": "arr_delay",
    "covariates": ["carrier", "origin", "month", "hour", "distance"],
    "run_id": "demo",
}


def run(arguments: Namespace) -> None:
    """Estimate an effect, and store it in a results table."""
    _estimate(_settings(arguments, "estimate", ("input",)), as_json=arguments.json)


def sample(arguments: Namespace) -> None:
    """Draw the sample alone, and store its rows with their weights."""
    settings = _settings(arguments, "sample", ("input",) if arguments.json else ("input", "output"))
    from survtmle_spark.api import draw_sample

    rows = draw_sample(**settings)
    if arguments.json:
        print(rows.to_json(orient="records", date_format="iso", double_precision=15, default_handler=str))
    else:
        print(f"Wrote {len(rows):,} rows to {redact(settings['output'])}")


def predict(arguments: Namespace) -> None:
    """Score a table with a saved effect model: each row's effect, and its best arm."""
    from survtmle_spark.effect_model import load_effect_model

    load_effect_model(arguments.model).predict(**_flags(arguments))
    print(f"Predictions: {redact(arguments.output)}")


def report(arguments: Namespace) -> None:
    """Make the HTML report of a stored run, with no access to the data."""
    target = arguments.results or arguments.input
    if not target:
        raise SettingsError("Name the results table, as in `survtmle report results`.")
    from survtmle_spark.report.page import check_report, write_report
    from survtmle_spark.results.storage.results import read_results

    check_report(arguments.report)
    location = parse(target)
    needs_spark = not isinstance(location, Local)
    with job_session(catalog=isinstance(location, CatalogTable)) if needs_spark else nullcontext():
        results = read_results(target)
    write_report(results, arguments.report, run_id=arguments.run_id)
    print(f"Report: {arguments.report}")


def simulate(arguments: Namespace) -> None:
    """Run the simulation study. It resumes where it stopped."""
    from survtmle_spark.simulation.runner import run_study
    from survtmle_spark.simulation.scenarios import choose_scenarios
    from survtmle_spark.simulation.tables import write_tables

    scenarios = choose_scenarios(arguments.study, arguments.law, arguments.n, arguments.repetitions)
    folder = Path(arguments.output)
    if not arguments.tables_only:
        run_study(scenarios, folder, arguments.workers)
    print(write_tables(scenarios, folder))


def demo(arguments: Namespace) -> None:
    """How much arrival delay does a minute of departure delay bring? Asks the New York flights of 2013."""
    folder = Path(arguments.output)
    outputs = {"output": str(folder / "results"), "report": str(folder / "report.html")}
    _estimate(_DEMO | outputs, as_json=arguments.json)


def _estimate(settings: dict[str, Any], *, as_json: bool) -> None:
    from survtmle_spark.api import estimate

    try:
        result = estimate(**settings)
    except SurvtmleError as error:
        if error.result is not None:  # only a write failed
            with suppress(OSError):  # our output may be going to the same full disk
                _show(error.result, {}, as_json=as_json)
        raise
    _show(result, {title: settings.get(name) for title, name in _WRITTEN.items()}, as_json=as_json)


def _show(result: Any, written: dict[str, Any], *, as_json: bool) -> None:
    if as_json:
        frame = result.to_pandas().replace([-math.inf, math.inf], math.nan)  # JSON has no infinity
        rows = frame.astype(object).where(frame.notna(), None).to_dict("records")
        print(json.dumps(rows, default=lambda moment: moment.isoformat(), allow_nan=False))
        return
    lines = [result.summary(), "", *(f"{title}: {redact(path)}" for title, path in written.items() if path)]
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).rstrip().encode(encoding, "replace").decode(encoding))


def _settings(arguments: Namespace, purpose: Purpose, required: tuple[str, ...]) -> dict[str, Any]:
    """The settings of the file, overridden by the flags, and checked before anything heavy is imported."""
    given = {}
    if arguments.config:
        given = read_config(arguments.config, arguments.max_config_bytes, arguments.max_config_depth)
    flags = _flags(arguments)
    if flags.keys() & {"n", "half_width"}:  # two ways to say one thing, so either flag overrides both
        given = {name: value for name, value in given.items() if name not in ("n", "half_width")}
    read_settings(given | flags, purpose, required, arguments.problems)
    return given | flags


def _flags(arguments: Namespace) -> dict[str, Any]:
    flags: dict[str, Any] = {each.name: getattr(arguments, each.name, None) for each in fields(Settings)}
    flags = {name: value for name, value in flags.items() if value is not None}
    for name in flags.keys() & _LISTS:
        flags[name] = [item for each in flags[name] for item in _split(each)]
    return flags


def _split(text: str) -> list[str]:
    """Split a comma-separated list. A name that holds a comma goes in double quotes."""
    lines = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True)
    return [item for line in lines for item in line if item]
