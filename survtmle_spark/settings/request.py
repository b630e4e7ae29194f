"""What the settings ask of an engine, to open the user's table."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from survtmle_spark.engines.request import Request
from survtmle_spark.errors import SettingsError
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.progress import log
from survtmle_spark.redact import redact
from survtmle_spark.settings.checks import Purpose, read_settings
from survtmle_spark.settings.declaration import Settings
from survtmle_spark.table.plan import Selection


def request_for(data: Any, settings: Settings, whole_rows: bool = False) -> Request:
    """`data` is the table itself, or None where `input` names it."""
    if settings.input:
        log.info("Opening %s", redact(settings.input))
    named = [(role.text, name) for _, role, name in settings.named_columns()]
    numeric = [name for name in settings.exposure if not _is_word(settings.reference_of(name))]
    return Request(
        data=settings.input if data is None else data,
        selection=Selection(settings.derive, settings.where),
        engine=settings.engine,
        format=settings.input_format,
        csv=CsvOptions(**{each.name: getattr(settings, f"csv_{each.name}") for each in fields(CsvOptions)}),
        columns=tuple(name for text, name in named if text != "label"),
        labels=(*settings.categorical, *(name for text, name in named if text == "label")),
        outputs=tuple(filter(None, [settings.output, settings.effects_output, settings.scores_output])),
        quantities=(*numeric, *(name for text, name in named if text == "refused")),
        whole_rows=whole_rows,
    )


def read_call(data: Any, given: Mapping[str, Any], purpose: Purpose) -> tuple[Any, Settings]:
    """The table, or None if `input` now names it, and the checked settings."""
    if data is not None and given.get("input") is not None:
        raise SettingsError("The table is given twice, as the first argument and as `input`. Give one.")
    if isinstance(data, str | os.PathLike):
        data, given = None, {**given, "input": data}
    return data, read_settings(given, purpose, ("input",) if data is None else ())


def _is_word(reference: Any) -> bool:
    return isinstance(reference, str) and any(map(str.isalpha, reference))
