"""Heterogeneous effects: ranking rows by their estimated CATE, and testing that ranking.

The evaluated rows are dealt into blocks, and each is ranked by a model of the earlier blocks only. With usual
folds each would help to rank the other, and the test would reject too often (Wager, 2024).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survtmle_spark.analyses.cate import EffectTask, RowEffect, effect_task
from survtmle_spark.analyses.gates import FIFTHS, Contrast, GroupEffects, effect_terms, fifths_of
from survtmle_spark.nuisance.fitting import NuisanceFit, first_fit
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.results.details import CateDetails, DriverDetails, GroupEffectDetails
from survtmle_spark.sampling.covariance import Influence, SampleDesign
from survtmle_spark.tmle.inference import critical_value
from survtmle_spark.tmle.run import Run

_BLOCKS = 5
_MOST_LOTS = 100
_MOST_PIECES = 500_000
_LEAST_ARM_ROWS = 10  # in a fifth
_LEAST_CLUSTERS = 10
_SHUFFLED_ROWS = 20_000
_LEAST_DRIVER = 0.02


@dataclass(frozen=True)
class Heterogeneity:
    fit: NuisanceFit
    effect: RowEffect  # learnt from every evaluated row
    judged: Sequence[Array]  # each fifth's positions among the evaluated rows
    details: CateDetails


@dataclass(frozen=True)
class _Dealt:
    rows: Array  # positions among the evaluated rows
    design: SampleDesign
    block: Array
    lot: Array  # at random, to break ties


def heterogeneity_of(run: Run) -> list[Heterogeneity]:
    """One for each binary exposure and outcome."""
    fits = {id(each.fit): each.fit for each in run.estimates if each.fit.exposure.kind == "two"}
    with run.progress.stage("effects", "Learning who gains most"):
        return [_heterogeneity(run, fit) for fit in fits.values()]


def _heterogeneity(run: Run, fit: NuisanceFit) -> Heterogeneity:
    rng = np.random.default_rng([run.plan.seed, _BLOCKS])  # not the stream that dealt the folds
    dealt = _dealt(fit.sample.design, rng)
    task = effect_task(fit, dealt.rows, dealt.design, first_fit(run.fitted).main.problem.x)
    effect = task.fit_on_all(fit.encoder)
    if dealt.design.cluster is not None and dealt.design.cluster_index.max() + 1 < _LEAST_CLUSTERS:
        return Heterogeneity(
            fit, effect, [], {"obstacle": f"there are fewer than {_LEAST_CLUSTERS} clusters"}
        )
    groups, rows = _fifths(task, dealt), fit.rows
    seen = [dealt.design.count * (arm.has & (rows.observed > 0))[dealt.rows] for arm in rows.arms]
    if min(each[at].sum() for each in seen for at in groups) < _LEAST_ARM_ROWS:
        lack = f"a fifth of the rows has fewer than {_LEAST_ARM_ROWS} exposed or unexposed ones"
        return Heterogeneity(fit, effect, [], {"obstacle": lack})
    comparisons = [effect_terms(each.rows)[dealt.rows] for each in fit.comparisons.values()]
    mass = np.array([dealt.design.weight[at].sum() for at in groups])
    details = _judged(
        _group_effects(dealt.design, groups, task.terms, comparisons), mass / mass.sum(), run.level
    )
    details["rows"] = fit.sample.design.drawn_among(np.unique(dealt.rows[dealt.block > 0]))
    details["drivers"] = sorted(_drivers(fit, effect, dealt, groups, rng), key=lambda each: -each["share"])
    return Heterogeneity(fit, effect, [dealt.rows[at] for at in groups], details)


def _dealt(design: SampleDesign, rng: np.random.Generator) -> _Dealt:
    rows, own = design.drawn, design.own_weight
    own = None if own is None else design.by_drawn_row(own)
    stratum, cluster = (None if each is None else each[rows] for each in (design.stratum, design.cluster))
    # A counted row that stays whole in one fifth is one observation of that fifth, as a weighted row is.
    whole = SampleDesign(design.draw_weight[rows], stratum, own, False, cluster)
    if cluster is not None:
        block = (rng.permutation(whole.cluster_index.max() + 1) % _BLOCKS)[whole.cluster_index]
    elif design.counted and np.all(whole.draw_weight == 1):
        return _in_pieces(rows, whole, rng)
    else:
        block = rng.permutation(len(rows)) % _BLOCKS
    return _Dealt(rows, whole, block, rng.integers(_MOST_LOTS, size=len(rows)))


def _in_pieces(rows: Array, whole: SampleDesign, rng: np.random.Generator) -> _Dealt:
    """Counted rows fall among the blocks and the lots as the rows that they stand for would."""
    parts = _BLOCKS * int(np.clip(_MOST_PIECES // (_BLOCKS * len(rows)), FIFTHS, _MOST_LOTS))
    pieces = rng.multinomial(whole.weight.astype(np.int64), np.full(parts, 1 / parts))
    unit, part = np.nonzero(pieces)
    stratum = None if whole.stratum is None else whole.stratum[unit]
    design = SampleDesign(np.ones(len(unit)), stratum, pieces[unit, part] * 1.0, True, unit=unit)
    return _Dealt(rows[unit], design, part % _BLOCKS, part // _BLOCKS)


def _fifths(task: EffectTask, dealt: _Dealt) -> list[Array]:
    fifth = np.full(len(dealt.rows), -1)
    for block in range(1, _BLOCKS):
        earlier, rows = np.flatnonzero(dealt.block < block), np.flatnonzero(dealt.block == block)
        if len(earlier) and len(rows):
            predicted = task.predict(task.fit(earlier), rows)
            fifth[rows] = fifths_of(predicted, dealt.lot[rows], dealt.design.weight[rows])
    return [np.flatnonzero(fifth == each) for each in range(FIFTHS)]


def _group_effects(
    design: SampleDesign, groups: Sequence[Array], terms: Array, comparisons: Sequence[Array]
) -> GroupEffects:
    def measured(values: Array) -> tuple[Array, Array, Array]:
        means = np.array([mean(values[at], design.weight[at]) for at in groups])
        found = design.covariance(
            [Influence(at, values[at] - each) for at, each in zip(groups, means, strict=True)]
        )
        return means, found.total, found.freedom

    return GroupEffects(*measured(terms), [measured(each - terms)[:2] for each in comparisons])


def _judged(effects: GroupEffects, shares: Array, level: float) -> CateDetails:
    def shown(share: float, found: Contrast) -> GroupEffectDetails:
        reach = critical_value(level, found.freedom) * found.std_error
        return {
            "share": share,
            "estimate": found.estimate,
            "std_error": found.std_error,
            "ci_lower": found.estimate - reach,
            "ci_upper": found.estimate + reach,
        }

    return {
        "p_value": effects.contrast((FIFTHS - 1) / 2 - np.arange(FIFTHS)).p_above_zero,
        "fifths": [shown(float(each @ shares), effects.contrast(each)) for each in np.eye(FIFTHS)],
        "gain": [shown(top.sum(), effects.contrast(top)) for top in np.tri(FIFTHS) * shares],
    }


def _drivers(
    fit: NuisanceFit, effect: RowEffect, dealt: _Dealt, groups: Sequence[Array], rng: np.random.Generator
) -> Iterator[DriverDetails]:
    """A covariate counts by how far the predicted effects move when it is shuffled."""
    x, weight, encoder = fit.main.problem.x, dealt.design.weight, fit.encoder
    some = x.take(rng.choice(dealt.rows, _SHUFFLED_ROWS, p=weight / weight.sum()))
    usual, moved = effect.predict(some), {}
    for name in (*encoder.fills, *encoder.levels):
        if own := effect.model.names & {name, encoder.indicators.get(name)}:
            shuffled = {each: some.columns[each][::-1] for each in own}
            changed = effect.predict(replace(some, columns={**some.columns, **shuffled}))
            moved[name] = float(np.mean((changed - usual) ** 2))
    for name, size in moved.items():
        if size > _LEAST_DRIVER * sum(moved.values()):
            ends = [(x.columns[name][dealt.rows[at]], weight[at]) for at in (groups[0], groups[-1])]
            top, bottom = _typical(ends, encoder.levels.get(name))
            yield {"covariate": name, "share": size / sum(moved.values()), "top": top, "bottom": bottom}


def _typical(ends: list[tuple[Array, Array]], levels: Sequence[str | None] | None) -> list[Any]:
    """In the top and the bottom fifth: a number's mean, or the category that most sets each apart."""
    if levels is None:
        return [mean(*each) for each in ends]
    top, bottom = (np.bincount(codes, weight / weight.sum(), len(levels)) for codes, weight in ends)
    return [levels[int(np.argmax(top - bottom))], levels[int(np.argmax(bottom - top))]]
