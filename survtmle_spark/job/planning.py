"""From the settings and the table's schema to the plan that an engine follows."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from survtmle_spark.errors import DataError, nearest, refuse
from survtmle_spark.job.questions import named_specs
from survtmle_spark.settings import Settings
from survtmle_spark.table.labels import NO_WORDS, YES_WORDS, word_of
from survtmle_spark.table.plan import KINDS, NUMERIC_KINDS, Measure, Plan, Schema
from survtmle_spark.table.source import Source

FIRST_ROWS = 1_000  # that are looked at before any pass
_MOST_CROSSED_EXPOSURES = 3
MOST_KEYED = 12  # cells multiply with each exposure or outcome that is part of their key


def make_plan(settings: Settings, source: Source, *, keep_all: bool = False) -> Plan:
    schema = source.schema()
    kinds = dict(schema)
    refuse(DataError, [*_column_problems(settings, schema), *_reference_problems(settings, kinds)])
    by = (settings.by,) if settings.by else ()
    typed = _typed_as_categories(settings, source)
    is_label = {name for name, kind in schema if kind == "text"} | {*settings.categorical, *by, *typed}
    covariates = tuple(dict.fromkeys(settings.covariates + by))
    propensity = settings.propensity if isinstance(settings.propensity, str) else None
    by_name: dict[str, Measure] = {}
    for setting, role, name in settings.named_columns():
        if role.measure:
            by_name.setdefault(name, _measure(settings, setting, role.measure, name, kinds[name]))
    instrument = settings.instrument
    if instrument and kinds[instrument] in NUMERIC_KINDS and settings.reference_of(instrument) is None:
        by_name[instrument] = _with_lower_reference(by_name[instrument], source, kinds)
    measured = by_name.values()
    measures, weights = ([each for each in measured if each.is_weight == wanted] for wanted in (False, True))
    # An experiment's split is tested on the cells' counts, so its arms are always part of their key.
    arms = settings.assigned if settings.propensity is not None else ()
    keyed = [
        each.name for each in measures if each.is_text or each.name in arms or len(measures) <= MOST_KEYED
    ]
    causes = tuple(dict.fromkeys(settings.exposure + settings.assigned))
    as_levels = tuple(name for name in causes if name in is_label and kinds[name] in NUMERIC_KINDS)
    timed = (*settings.outcome, settings.event) if settings.event else ()
    always = (*causes, *timed, *([propensity] if propensity else []), *(each.name for each in weights))
    tallied = tuple(dict.fromkeys(always + tuple(each.name for each in measures) + settings.covariates))
    unstratified = () if settings.strata else settings.assigned
    return Plan(
        kinds=kinds,
        seed=settings.seed,
        most_cells=settings.max_strata,
        measures=(*measures, *weights),
        covariates=settings.covariates,
        by=settings.by,
        numbers=tuple(name for name in covariates if name not in is_label),
        labels=tuple(name for name in covariates if name in is_label),
        strata=tuple(dict.fromkeys(settings.strata + by + as_levels)),
        id=settings.id,
        cluster=settings.cluster,
        multiway=settings.multiway,
        propensity=propensity,
        required=always if settings.missing == "model" else tallied,
        tallied=tallied,
        keyed=tuple(dict.fromkeys([*keyed, *as_levels, *(each.name for each in weights)])),
        crossed=unstratified if len(settings.exposure) <= _MOST_CROSSED_EXPOSURES else (),
        in_octaves=unstratified if len(settings.exposure) <= 2 else (),
        to_band=tuple(name for name in settings.strata if name not in is_label and kinds[name] != "boolean"),
        as_levels=as_levels,
        keep_all=keep_all,
        keep_ids=bool(settings.scores_output),
    )


def _typed_as_categories(settings: Settings, source: Source) -> frozenset[str]:
    """The columns that are plainly categories, less those that the question takes as numbers."""
    # Shares or costs for several arms beside the reference show that even a numbered exposure has levels.
    shares, costs = (
        len(each) if isinstance(each, dict) else 0 for each in (settings.propensity, settings.cost)
    )
    arms = settings.assigned if shares > 2 or costs > 1 else ()
    per_unit = any("levels" not in each.kinds and each.kinds != ("two",) for each in named_specs(settings))
    numbers = {name for _, role, name in settings.named_columns() if role.text == "refused"}
    return source.typed_as_categories().union(arms) - numbers - set(settings.exposure if per_unit else ())


def _measure(settings: Settings, setting: str, role: str, name: str, kind: str) -> Measure:
    measure = Measure(name, role, kind == "text", setting="" if setting == role else setting)
    if setting == "event" and not measure.is_text:
        return replace(measure, reference=1.0)  # The cells then tell the event from all other endings.
    if role != "exposure" or (reference := settings.reference_of(name)) is None:
        return measure
    if measure.is_text:
        return replace(measure, reference_word=word_of(reference))
    return replace(measure, reference=_reference_number(reference))


def _with_lower_reference(instrument: Measure, source: Source, kinds: Mapping[str, str]) -> Measure:
    """An instrument coded 1 and 2 needs no `reference`, since either choice gives the same estimate."""
    values = source.head(Plan(kinds, 0, 1, numbers=(instrument.name,)), FIRST_ROWS)[instrument.name].dropna()
    two_valued = values.nunique() in (1, 2) and values.all()
    return replace(instrument, reference=float(values.min())) if two_valued else instrument


def _reference_number(reference: Any) -> float:
    word = word_of(reference)
    try:
        return float(word in YES_WORDS) if word in NO_WORDS + YES_WORDS else float(word)
    except ValueError:
        return math.nan


def _column_problems(settings: Settings, schema: Schema) -> Iterator[str]:
    kinds, names = dict(schema), [name for name, _ in schema]
    for setting, role, name in settings.named_columns():
        if name not in kinds:
            several = "," in name and all(each.strip() in kinds for each in name.split(","))
            hint = "Give several names as a list." if several else nearest(name, kinds)
            yield f"`{setting}`: the table has no column {name!r}. {hint}"
        elif names.count(name) > 1:
            yield f"`{setting}`: {names.count(name)} columns are named {name!r}. Rename all but one."
        elif kinds[name] == "Period":
            yield f"`{setting}`: column {name!r} holds pandas periods. Convert it with `.dt.to_timestamp()`."
        elif kinds[name] not in KINDS and not (role.is_key and kinds[name] == "binary"):
            yield (
                f"`{setting}`: column {name!r} has the type {kinds[name]}, which cannot be used. "
                "Take a number or a text out of it with `derive`."
            )
        elif setting == "propensity" and (kinds[name] != "float" or name in settings.categorical):
            yield f"`propensity`: column {name!r} must hold numbers between 0 and 1, not codes or text."
        elif setting == "outcome" and settings.event and kinds[name] in ("date", "timestamp"):
            yield f"With `event`, {name!r} must be a length of time. Subtract the start with `derive`."
        elif role.kinds and kinds[name] not in role.kinds:
            yield f"`{setting}`: column {name!r} must hold numbers, not {kinds[name]}. Cast it with `derive`."


def _reference_problems(settings: Settings, kinds: Mapping[str, str]) -> Iterator[str]:
    for name in {*settings.exposure, *settings.assigned}:
        reference = settings.reference_of(name)
        numeric = kinds.get(name, "text") != "text"
        if numeric and reference is not None and not math.isfinite(_reference_number(reference)):
            yield f"`reference` is {reference!r}, but the exposure {name!r} holds numbers. Give one of them."
