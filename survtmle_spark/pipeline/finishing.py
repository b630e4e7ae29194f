"""Finishing on the whole table: the sample's models, every row's terms, and an interval that stays honest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survtmle_spark.core.arrays import NUMPY, Array, mean
from survtmle_spark.core.builtin import FAMILIES, Moments
from survtmle_spark.core.learners.base import Model
from survtmle_spark.core.learners.glm import LinearModel, average
from survtmle_spark.core.nuisance import Nuisance, Problem, Rows, fit_nuisance
from survtmle_spark.core.whole import bias_against, crossed_means, finish, fold_error
from survtmle_spark.errors import DataError
from survtmle_spark.pipeline.choices import learners_for
from survtmle_spark.pipeline.fitting import Analysis, Finding
from survtmle_spark.pipeline.progress import Progress
from survtmle_spark.pipeline.sample import Sample
from survtmle_spark.pipeline.survey import Survey
from survtmle_spark.settings import Settings
from survtmle_spark.table.scoring import PairScorer, Scorer, add_up, sum_by
from survtmle_spark.table.source import Source

_CHECK_ROWS = 20_000  # enough to measure how two models differ


@dataclass(frozen=True)
class WholeTable:
    """One finding, finished."""

    estimate: float
    plain_std_error: float  # as if the models were right
    fold_error: float
    bias: float  # against the default learner's models, if others were used
    unseen_rows: int
    bounded_rows: tuple[int, int]

    @property
    def model_error(self) -> float:
        return float(np.hypot(self.fold_error, self.bias))

    @property
    def std_error(self) -> float:
        return float(np.hypot(self.plain_std_error, self.model_error))


def finish_on_table(
    source: Source,
    settings: Settings,
    survey: Survey,
    sample: Sample,
    analyses: list[Analysis],
    progress: Progress,
) -> list[list[WholeTable | None]]:
    """By analysis and finding. None where the sample gave no estimate."""
    scorer = Scorer(
        analyses[0].encoder, [_pair_scorer(each) for each in analyses], settings.by, settings.propensity
    )
    with progress.stage("score", f"Scoring all {survey.strata.rows.sum():,} rows", reads_table=True):
        source.prepare_scoring(scorer.needs_python)
        sums = source.score(survey.plan, scorer)
    if sums["rows"].sum() != survey.strata.rows.sum():
        raise DataError("The table changed between two passes. Read a Delta table or a saved copy of it.")
    with progress.stage("check", "Measuring the models' error"):
        sums = _with_held_out_terms(sums, scorer, sample, analyses)
        if sums["undefined"].sum() or not np.isfinite(sums.to_numpy()).all():
            raise DataError(
                "Some rows outside the sample cannot be scored: a formula's term or the known propensity is out "
                "of range there. Leave those rows out with `where`."
            )
        return [list(_finish(settings, each, index, scorer, sums)) for index, each in enumerate(analyses)]


def _pair_scorer(analysis: Analysis) -> PairScorer:
    fits, folds = analysis.nuisance.fits, analysis.problem.folds
    by_role: dict[str, list[Model]] = {}
    for role, fit in fits.items():
        linear = [model for model in fit.models if isinstance(model, LinearModel)]
        same = all(model is fit.models[0] for model in fit.models)
        by_role[role] = [average(linear)] if linear else list(fit.models[: 1 if same else folds])
    count = max(map(len, by_role.values()))
    variants = [{role: each[index % len(each)] for role, each in by_role.items()} for index in range(count)]
    centres = {}
    for name in {_moments(each).family.name for each in analysis.findings}:
        first, second = FAMILIES[name].row_terms(analysis.fit)
        centres[name] = mean(first, analysis.fit.weight), mean(second, analysis.fit.weight)
    return PairScorer(analysis.exposure, analysis.outcome, analysis.nuisance.scale, variants, centres)


def _with_held_out_terms(
    sums: pd.DataFrame, scorer: Scorer, sample: Sample, analyses: list[Analysis]
) -> pd.DataFrame:
    """The pass scored the sampled rows like any others. Swap those terms for out-of-fold ones."""
    parts = dict.fromkeys(("unseen", "undefined"), np.zeros(len(sample.u)))
    for index, (pair, analysis) in enumerate(zip(scorer.pairs, analyses, strict=True)):
        parts |= pair.sums_of(index, _held_out(analysis.nuisance, analysis.problem), NUMPY)
    return add_up(
        [sums, -scorer.sums(sample.frame, sample.u), sum_by(*scorer.subgroups(sample.frame), parts)]
    )


def _finish(
    settings: Settings, analysis: Analysis, index: int, scorer: Scorer, sums: pd.DataFrame
) -> Iterator[WholeTable | None]:
    size = len(analysis.problem.weight)
    checked = np.sort(np.random.default_rng(settings.seed).permutation(size)[:_CHECK_ROWS])
    problem = analysis.problem.take(checked)
    by_fold = [_scored(analysis.nuisance, problem, fold) for fold in range(problem.folds)]
    opinions = _opinions(settings, analysis, problem)
    for finding in analysis.findings:
        if finding.obstacle:
            yield None
            continue
        moments = _moments(finding)
        family, total = moments.family, sums.sum() if finding.subgroup is None else sums.loc[finding.subgroup]
        own = {name: total[f"{index} {family.name} {name}"] for name in ("1", "2", "11", "12", "22")}
        finished = finish(moments, own, total["rows"], scorer.pairs[index].centres[family.name])
        inside = np.flatnonzero(np.isin(checked, finding.rows))

        def crossed(fits: list[Rows], at: Array = inside, of: Moments = moments) -> Array:
            parts = [Rows(*(values[at] for values in vars(each).values())) for each in fits]
            return crossed_means(of.family, parts, problem.weight[at])

        yield WholeTable(
            float(finished.estimate),
            float(np.sqrt(max(finished.variance, 0.0))),
            fold_error(crossed(by_fold) @ finished.gradient),
            bias_against(crossed(opinions) @ finished.gradient) if opinions else 0.0,
            round(total["unseen"]),
            (round(total[f"{index} at lower bound"]), round(total[f"{index} at upper bound"])),
        )


def _opinions(settings: Settings, analysis: Analysis, problem: Problem) -> list[Rows]:
    """Folds of a wrong model agree with one another, so only a more flexible one can show its bias."""
    if problem.known_propensity is not None or all(
        settings.learner_for(m) == "auto" for m in ("outcome", "exposure")
    ):
        return []
    flexible = replace(settings, learner="auto", outcome_model=None, exposure_model=None)
    second = fit_nuisance(problem, learners_for(flexible, problem.exposure_name))
    return [_held_out(analysis.nuisance, problem), _held_out(second, problem)]


def _held_out(nuisance: Nuisance, problem: Problem) -> Rows:
    return Rows.of(problem.exposure, problem.outcome, nuisance.held_out(problem))


def _scored(nuisance: Nuisance, problem: Problem, fold: int) -> Rows:
    models = nuisance.fold_models(fold)
    fitted = nuisance.scale.predictions(models, problem.x, problem.exposure, problem.known_propensity)
    return Rows.of(problem.exposure, problem.outcome, fitted)


def _moments(finding: Finding) -> Moments:
    assert isinstance(finding.estimand.target, Moments)  # the settings refuse any other estimand
    return finding.estimand.target
