"""What `benchmark`, `heterogeneity` and `effects_output` need of the other settings."""

from collections.abc import Iterator

from survtmle_spark.errors import nearest
from survtmle_spark.settings.declaration import Settings


def follow_up_problems(settings: Settings, unreadable: set[str]) -> Iterator[str]:
    if "covariates" not in unreadable:
        if settings.benchmark:
            yield from _of_benchmark(settings)
        if settings.learns_effects and not (settings.covariates or settings.by):
            yield "`heterogeneity` and `effects_output` learn effects from `covariates`. Name some."
    if settings.effects_output:
        if not settings.id and "id" not in unreadable:
            yield "`effects_output` needs `id`, by which its rows are joined back to the table. Set `id`."
        if "effect" in map(str.lower, settings.id):
            yield "`effects_output` has its own column 'effect'. Give `id` another name with `derive`."
        if len(settings.exposure) > 1 or len(settings.outcome) > 1:
            yield "`effects_output` holds the effect of one exposure on one outcome. Run each by itself."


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
