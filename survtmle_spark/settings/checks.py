"""From what the user gave to `Settings`, with every problem that can be known before the data are read."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from itertools import product
from typing import Any, Literal

from survtmle_spark.errors import SettingsError, listing, nearest, refuse
from survtmle_spark.redact import redact
from survtmle_spark.settings.declaration import Settings

Purpose = Literal["estimate", "sample"]
# Settings that cannot be combined, whatever the estimand, and the reason.
CONFLICTS = (
    (("per", "quantiles", "winsorize"), ("event",), "a censored time is summarised at its `horizons`"),
    (
        ("heterogeneity", "benchmark"),
        ("per", "quantiles", "instrument", "event"),
        "the first is for the effect on a plain mean",
    ),
    (
        ("per", "quantiles", "winsorize", "heterogeneity", "benchmark", "scores_output", "id"),
        ("unit",),
        "a panel compares the plain mean changes of whole units",
    ),
    (("scores_output",), ("instrument",), "its scores are those of one outcome and its exposure"),
)
_BEYOND_THE_PAPER = {"whole_table", "missing: model", "score_n", "conditional", "per", "quantiles"}
_BEYOND_THE_PAPER |= {"cluster", "frequency", "survey_weight", "instrument", "event", "unit"}
# What other tools call these settings.
_CALLED_ELSEWHERE = {"treatment": "exposure", "confounders": "covariates", "time": "period", "group": "by"}
_IMPLIED = {"shift": "shift", "doses": "dose_response"}  # the estimand that each of these settings is for


def read_settings(
    given: Mapping[str, Any],
    purpose: Purpose = "estimate",
    required: tuple[str, ...] = (),
    known_problems: Sequence[str] = (),
) -> Settings:
    """Check the settings, and report every problem at once."""
    readers = {each.name: each.metadata["read"] for each in fields(Settings)}
    read, problems, unreadable = {}, list(known_problems), set()
    for name, value in given.items():
        if name not in readers:
            problems.append(f"There is no setting {name!r}. {_hint(str(name), readers)}")
        elif value is not None:
            try:
                read[name] = readers[name](value)
            except ValueError as error:
                joint = ": " if isinstance(error, SettingsError) else " "
                problems.append(redact(f"`{name}`{joint}{error}"))
                unreadable.add(name)
    if not read.get("estimand"):
        read["estimand"] = tuple(estimand for name, estimand in _IMPLIED.items() if read.get(name))
    settings = Settings(**read)
    if purpose == "estimate" or settings.design in ("optimal", "reuse") or settings.half_width:
        required += ("exposure", "outcome")
    problems += [
        f"`{name}` is required." for name in required if not read.get(name) and name not in unreadable
    ]
    problems += [
        *_overlaps(settings),
        *_conflicts(settings, unreadable),
        *_of_continuous(settings, unreadable),
        *_of_outcomes(settings, unreadable),
        *_of_panels(settings, unreadable),
        *_of_analyses(settings, unreadable),
    ]
    if purpose == "sample":
        problems += _beyond_the_draw(settings)
    refuse(SettingsError, problems)
    return settings


def _hint(name: str, known: Iterable[str]) -> str:
    return nearest(_CALLED_ELSEWHERE.get(name.lower(), name), known)


def _beyond_the_draw(settings: Settings) -> Iterator[str]:
    if settings.design == "reuse":
        yield "`design: reuse` needs results in `output`, and here that is the sample. Give h by stratum."
    if settings.unit:
        yield "`unit` is for an estimate, and a draw alone takes single rows. Leave it out, with `period`."
    if settings.report:
        yield "`report` shows an estimate, and a draw alone has none. Leave it out."
    for name in ("effects_output", "model_output", "scores_output"):
        if getattr(settings, name):
            yield f"`{name}` needs an estimate, and a draw alone has none. Leave it out."


def _of_continuous(settings: Settings, unreadable: set[str]) -> Iterator[str]:
    for name, estimand in _IMPLIED.items():
        if getattr(settings, name) and estimand not in settings.estimand:
            yield f"`{name}` is for `estimand: {estimand}`. Add that estimand, or leave `{name}` out."
    if "shift" in settings.estimand and not settings.shift and "shift" not in unreadable:
        yield "`estimand: shift` needs `shift`, the amount to add to every row's exposure."
    if 0 in settings.shift:
        yield "A `shift` of 0 changes nothing. Give the amount to add to every row's exposure."


def _of_outcomes(settings: Settings, unreadable: set[str]) -> Iterator[str]:
    for setting in ("per", "quantiles", "winsorize"):
        given = getattr(settings, setting)
        for name in given.keys() - settings.outcome if isinstance(given, dict) and settings.outcome else ():
            yield f"`{setting}` names {name!r}, which is not an outcome. {nearest(name, settings.outcome)}"
    for name in settings.per or ():
        if settings.of_outcome("per", name) == name:
            yield f"`per` divides {name!r} by itself. Name another column as its denominator."
    if settings.horizons and not settings.event and "event" not in unreadable:
        yield "`horizons` are for a time to an event. Set `event` to the column that says how it ended."
    if settings.horizons and settings.horizons[0] <= 0:
        yield "`horizons` must be times above 0."
    if settings.event and len(settings.outcome) > 1:
        yield "`event` says how one time ended. Run each outcome by itself."
    if settings.instrument and len(settings.exposure) > 1:
        yield "An `instrument` must move the outcome through one exposure alone. Name only that one."


def _of_panels(settings: Settings, unreadable: set[str]) -> Iterator[str]:
    implied = settings.controls == "never" or "event_study" in settings.estimand
    meant = settings.unit or settings.period or implied
    if meant and not (settings.unit and settings.period) and not unreadable & {"unit", "period"}:
        yield "A panel needs both `unit` and `period`: the columns that say whose row it is, and when."
    if not settings.unit:
        return
    if len(settings.exposure) > 1:
        yield "A panel's cohorts belong to one exposure. Run each by itself."
    varying = (settings.period, *settings.exposure, *settings.outcome)
    for setting, _, name in settings.named_columns():
        if setting not in ("period", "exposure", "outcome") and name in varying:
            yield f"{name!r} changes within a unit, so it cannot be in a panel's `{setting}`. Leave it out."
        elif setting in ("exposure", "outcome") and name == settings.period:
            yield f"{name!r} is named as `period` and as `{setting}`. It can be only one."
        elif setting == "covariates" and (name,) == settings.unit:
            yield f"Take {name!r} out of `covariates`. Each unit's own level cancels in its differences."


def _overlaps(settings: Settings) -> Iterator[str]:
    weight = settings.frequency or settings.survey_weight
    for role in ("exposure", "outcome"):
        columns = getattr(settings, role)
        if both := [name for name in columns if name in settings.covariates]:
            yield f"{listing(both)} is listed as an {role} and as a covariate. Take it out of `covariates`."
        if settings.by in columns:
            yield f"{settings.by!r} is an {role}, so it cannot be `by`. Subgroups come before exposure."
        if settings.propensity in columns:
            yield f"{settings.propensity!r} is an {role}, so it cannot be `propensity`."
        if weight in columns:
            yield f"{weight!r} is an {role}, so it cannot be a weight. Make a copy of it with `derive`."
    if weight and weight in (settings.by, settings.propensity, *settings.categorical):
        yield (
            f"{weight!r} is a weight, so it cannot be a category or a chance too. Make a copy of it with "
            "`derive`."
        )
    named = [(setting, name) for setting, role, name in settings.named_columns() if not role.is_key]
    for setting, name in (each for each in named if each[0] in ("instrument", "per", "event")):
        others = {other for other, same in named if same == name} - {setting, "strata"}
        # A denominator may be a metric of its own too.
        if others := others - ({"outcome"} if setting == "per" else set()):
            yield f"{name!r} is named as `{setting}` and as `{min(others)}`. It can be only one."
    if both := [name for name in settings.exposure if name in settings.outcome]:
        yield f"{listing(both)} is listed as an exposure and as an outcome. It can be only one."
    if settings.by and settings.by == settings.propensity:
        yield f"{settings.by!r} is `propensity`, so it cannot be `by`. Make a copy of it with `derive`."
    usable = (*settings.exposure, settings.instrument, *settings.covariates, *settings.strata, settings.by)
    if stray := [name for name in settings.categorical if name not in usable]:
        yield (
            f"`categorical` names {listing(stray)}, which is not in `exposure`, `covariates` or `strata`. "
            "Add it."
        )
    if isinstance(settings.reference, dict):
        for name in settings.reference.keys() - {*settings.exposure, settings.instrument}:
            yield f"`reference` names {name!r}, which is not an exposure. {nearest(name, settings.exposure)}"


def _conflicts(settings: Settings, unreadable: set[str]) -> Iterator[str]:
    used = settings.used
    for these, those, reason in CONFLICTS:
        for one, other in product(these, those):
            if {one, other} <= used:
                yield f"`{one}` does not work with `{other}`: {reason}. Leave one of them out."
    if settings.n and settings.half_width:
        yield "Give `n` or `half_width`, not both: `half_width` chooses n."
    if settings.score_n and settings.half_width:
        yield "`half_width` chooses `score_n`. Leave it out, or set it to 0 for the sample alone."
    if settings.frequency and settings.survey_weight:
        yield "Give `frequency` or `survey_weight`, not both. `derive` their product for a cautious interval."
    if settings.design == "reuse" and not settings.output and "output" not in unreadable:
        yield "`design: reuse` reads the last run from `output`. Set `output`."
    for model in ("outcome", "exposure"):
        if getattr(settings, f"{model}_model") and settings.learner_for(model) != "glm":
            yield f"`{model}_model` is a formula for `glm`. Set `learner: glm`, or drop the formula."
    if settings.propensity is not None and len(settings.exposure) > 1:
        yield "`propensity` belongs to one exposure. Run each by itself, or let the chances be fitted."
    if settings.whole_table:
        if settings.fold_count < 3:
            yield "`whole_table` measures the models' error on held-out rows. Set `folds` to 3 or more."
        if settings.own_estimands:
            yield "`whole_table` works with the built-in estimands only. Run your own without it."
        if settings.half_width:
            yield "With `whole_table` the table's size sets the precision. Give `n`, not `half_width`."
    if settings.method == "paper":
        built_in = (each for each in settings.estimand if isinstance(each, str))
        if others := [each for each in built_in if each not in ("ate", "npvi")]:
            yield f"`method: paper` estimates `ate` and `npvi`, not {listing(others)}. Leave `method` out."
        for name in sorted(used & _BEYOND_THE_PAPER):
            yield f"`{name}` is not part of `method: paper`. Use the default method."


def _of_analyses(settings: Settings, unreadable: set[str]) -> Iterator[str]:
    if "covariates" not in unreadable:
        if settings.benchmark:
            yield from _of_benchmark(settings)
        if settings.learns_effects and not (settings.covariates or settings.by):
            yield "`heterogeneity` and the settings that imply it learn effects from `covariates`. Name some."
    for name in ("effects_output", "scores_output"):
        if getattr(settings, name) and not settings.id and "id" not in unreadable:
            yield f"`{name}` needs `id`, by which its rows are joined back to the table. Set `id`."
    for name in ("effects_output", "model_output", "scores_output"):
        if getattr(settings, name) and (len(settings.exposure) > 1 or len(settings.outcome) > 1):
            yield f"`{name}` is for the effect of one exposure on one outcome. Run each by itself."
    if settings.effects_output and "effect" in map(str.lower, settings.id):
        yield "`effects_output` has its own column 'effect'. Give `id` another name with `derive`."
    if settings.cost and len(settings.outcome) > 1:
        yield "`cost` is in the units of one outcome. Run each by itself."


def _of_benchmark(settings: Settings) -> Iterator[str]:
    for name in settings.benchmark:
        if name == settings.by:
            yield f"{name!r} is `by`, so the models cannot do without it. Take it out of `benchmark`."
        elif name not in settings.covariates:
            yield (
                f"`benchmark` names {name!r}, which is not a covariate. {nearest(name, settings.covariates)}"
            )
    if settings.propensity is not None:
        yield "With a known `propensity` there is no hidden confounder to measure. Leave `benchmark` out."
    if settings.outcome_model or settings.exposure_model:
        yield "`benchmark` fits again without a covariate, which a formula cannot do. Leave one of them out."
