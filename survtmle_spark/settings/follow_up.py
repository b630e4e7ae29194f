"""What `benchmark`, `heterogeneity` and the outputs for each row need of the other settings."""

from collections.abc import Iterator
from dataclasses import fields

from survtmle_spark.errors import nearest
from survtmle_spark.settings.declaration import Settings

# The settings that `predict` takes.
OF_PREDICT = ["input", "id", "output", "format", "where", "derive", "engine", "input_format"]
OF_PREDICT += [each.name for each in fields(Settings) if each.name.startswith("csv_")]


def follow_up_problems(settings: Settings, unreadable: set[str]) -> Iterator[str]:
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
    if settings.scores_output and (settings.instrument or settings.unit):
        yield "`scores_output` does not work with `instrument` or `unit`. Leave it out."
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
