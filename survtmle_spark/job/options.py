"""From the settings to the options of each step."""

from survtmle_spark.nuisance.options import FitOptions, LearnerChoice
from survtmle_spark.sampling.design import DrawOptions
from survtmle_spark.settings.declaration import DEFAULT_N, Settings
from survtmle_spark.settings.values import MODELS
from survtmle_spark.tmle.estimating import IntervalOptions
from survtmle_spark.tmle.paper import LEAST_PROPENSITY
from survtmle_spark.tmle.run import Options


def options_for(settings: Settings) -> Options:
    return Options(
        _draw(settings),
        _fit(settings),
        IntervalOptions(settings.level, settings.simultaneous, settings.seed, settings.conditional),
    )


def _draw(settings: Settings) -> DrawOptions:
    return DrawOptions(
        n=settings.n or DEFAULT_N,
        seed=settings.seed,
        design=settings.design,
        sampler=settings.sampler,
        pilot_n=settings.pilot_n,
        score_n=settings.score_n,
        half_width=settings.half_width,
        max_cells=settings.max_cells,
        paper=settings.method == "paper",
    )


def _fit(settings: Settings) -> FitOptions:
    paper, learners = settings.method == "paper", {model: settings.learner_for(model) for model in MODELS}
    # A known propensity score leaves no bias to measure, unless missing outcomes need a model of their own.
    measures_bias = not paper and (settings.propensity is None or settings.missing == "model")
    return FitOptions(
        choice=LearnerChoice(
            settings.by,
            **learners,
            outcome_formula=settings.outcome_model,
            exposure_formula=settings.exposure_model,
        ),
        n=settings.n or DEFAULT_N,
        folds=settings.fold_count,
        free_folds=not (settings.folds or paper),
        may_repeat=settings.default_learner
        and settings.fold_count > 1
        and settings.score_n != 0
        and not (paper or settings.own_estimands or settings.propensity),
        seed=settings.seed,
        propensity=settings.propensity,
        least_propensity=LEAST_PROPENSITY if paper else None,
        # Where the covariates say which cluster a row is in, the models must see each cluster's level. An
        # experiment needs no such adjustment, and would lose its clusters' variance to it.
        whole_clusters=bool(settings.cluster)
        and (bool(settings.propensity) or not set(settings.cluster) <= {*settings.covariates, settings.by}),
        max_categories=settings.max_categories,
        against_quarter=measures_bias and settings.fold_count > 1,
        against_default=measures_bias
        and not settings.default_learner
        and bool(settings.score_n or settings.pass_over_table == "always"),
    )
