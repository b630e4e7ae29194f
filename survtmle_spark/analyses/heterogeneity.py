"""Heterogeneous effects: ranking rows by their estimated CATE, testing that ranking, and acting on it.

The evaluated rows are split into blocks, and each is ranked by a model of the earlier blocks only. With usual
folds each would help to rank the other, and the test would reject too often (Wager, 2024). The figures are
averaged over several such splits, so that they depend little on the seed.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from survtmle_spark.analyses.cate import EffectTask, Predicted, effect_grids, effect_task
from survtmle_spark.analyses.gates import FIFTHS, averaged, group_effects
from survtmle_spark.analyses.policy import Cost, costs_of, policy_details
from survtmle_spark.analyses.saved_model import SavedModel, saved_model
from survtmle_spark.learners.lookups import Surrogate
from survtmle_spark.nuisance.fitting import NuisanceFit, first_fit
from survtmle_spark.numeric.arrays import Array, mean
from survtmle_spark.results.details import CateDetails, DriverDetails
from survtmle_spark.tmle.run import Run

_BLOCKS = 5
_MOST_SPLITS = 5
_ROWS_TO_SPLIT = 250_000  # Splits stop once they add up to this many rows, which bounds the time.
_LEAST_ARM_ROWS = 10  # in a fifth
_LEAST_CLUSTERS = 10
_SHUFFLED_ROWS = 20_000
_LEAST_DRIVER = 0.02


@dataclass(frozen=True)
class Heterogeneity:
    fit: NuisanceFit
    model: SavedModel  # learnt from every evaluated row
    held_out: Sequence[Predicted]  # for each split
    details: CateDetails


def heterogeneity_of(run: Run, cost: Cost = None) -> list[Heterogeneity]:
    """One for each outcome, and each exposure that has two or more levels."""
    fits = {id(each.fit): each.fit for each in run.estimates if each.fit.exposure.kind in ("two", "levels")}
    with run.progress.stage("effects", "Learning who gains most"):
        return [_heterogeneity(run, fit, costs_of(fit.exposure, cost)) for fit in fits.values()]


def _heterogeneity(run: Run, fit: NuisanceFit, costs: Array) -> Heterogeneity:
    rng = np.random.default_rng([run.plan.seed, _BLOCKS])  # not the stream that dealt the folds
    grids, labels = effect_grids(first_fit(run.fitted).main.problem.x), fit.exposure.labels
    task, models, by_arm = effect_task(fit, grids), [Surrogate(0.0, [])], []
    held_out = list(_held_out(task, fit.sample.design.counted, rng))
    for arm in range(1, len(labels)):
        details, average = _judged(fit, held_out, arm, run.level), _average(run, fit, task, arm)
        if details.get("p_value", 1) < 1 - run.level:
            models.append(task.final_model(arm, average))
            details["drivers"] = _drivers(fit, task, models[-1], held_out[0], arm, rng)
        else:  # Noise must not reach a table that someone acts on.
            models.append(Surrogate(average, []))
        by_arm.append(details)
    details = by_arm[0]
    if len(by_arm) > 1:
        details = {
            "levels": [{"level": level, **each} for level, each in zip(labels[1:], by_arm, strict=True)]
        }
    final = Predicted(task, np.array([task.predict(each) for each in models]))
    varies = np.array([[bool(each.terms)] for each in models])
    judged = [
        replace(each, effects=np.where(varies, each.effects, final.effects[:, :1])) for each in held_out
    ]
    judged = [] if any("obstacle" in each for each in by_arm) else judged
    details["policy"] = policy_details(labels, costs, final, judged, run.level)
    return Heterogeneity(fit, saved_model(run.plan, fit, grids, models, costs), held_out, details)


def _average(run: Run, fit: NuisanceFit, task: EffectTask, arm: int) -> float:
    """The arm's average effect: the run's own, which may rest on more rows, if it has one."""
    for each in run.estimates:
        is_overall = each.fit is fit and each.subgroup.name is None and not each.why_not_estimable
        if is_overall and each.spec.name == "ate" and each.parameter.arms == (arm, 0):
            return each.targeted.estimate
    return mean(task.scores(arm)[0], task.design.weight)


def _held_out(task: EffectTask, counted: bool, rng: np.random.Generator) -> Iterator[Predicted]:
    """For each split, the rows of every block but the first, with predictions from the blocks before."""
    if task.cluster is not None and task.cluster.max() + 1 < _LEAST_CLUSTERS:
        return
    for _ in range(min(math.ceil(_ROWS_TO_SPLIT / len(task.rows)), _MOST_SPLITS)):
        split, block = _split(task, counted, rng)
        starts = [*np.unique(block, return_index=True)[1][1:], len(block)]
        effects = np.zeros((len(task.precision), len(block)))
        for start, end in pairwise(starts):
            earlier, later = split.take(slice(start)), split.take(slice(start, end))
            effects[1:, start:end] = [later.predict(earlier.fit(arm)) for arm in range(1, len(effects))]
        yield Predicted(
            split.take(slice(starts[0], None)),
            effects[:, starts[0] :],
            [each - starts[0] for each in starts[1:-1]],
        )


def _split(task: EffectTask, counted: bool, rng: np.random.Generator) -> tuple[EffectTask, Array]:
    """The rows in the order of their blocks, and those blocks. A cluster stays whole."""
    design = task.design
    if design.cluster is None and counted and np.all(design.draw_weight == 1):
        # Counted rows fall among the blocks as the rows that they stand for would.
        pieces = rng.multinomial(design.weight.astype(np.int64), np.full(_BLOCKS, 1 / _BLOCKS)).T
        block, at = np.nonzero(pieces)
        split = task.take(at)
        in_pieces = replace(split.design, own_weight=pieces[block, at] * 1.0, counted=True)
        return replace(split, design=in_pieces), block
    unit = np.arange(len(task.rows)) if task.cluster is None else task.cluster
    block = (rng.permutation(unit.max() + 1) % _BLOCKS).astype(np.int8)[unit]
    order = np.argsort(block, kind="stable")
    return task.take(order), block[order]


def _judged(fit: NuisanceFit, held_out: Sequence[Predicted], arm: int, level: float) -> CateDetails:
    if not held_out:
        return {"obstacle": f"there are fewer than {_LEAST_CLUSTERS} clusters"}
    splits, seen = [], [fit.rows.arms[each].has & (fit.rows.observed > 0) for each in (0, arm)]
    for each in held_out:
        task, fifths = each.task, each.fifths(arm)
        if min((fifths @ (task.design.count * has[task.rows])).min() for has in seen) < _LEAST_ARM_ROWS:
            return {
                "obstacle": f"a fifth of the rows has fewer than {_LEAST_ARM_ROWS} exposed or unexposed ones"
            }
        splits.append(group_effects(task.design, fifths, task.scores(arm)[:, None]))
    effects = averaged(splits)
    trend = effects.contrast((FIFTHS - 1) / 2 - np.arange(FIFTHS))
    return {
        "p_value": min(trend.p_above_zero * (len(fit.rows.arms) - 1), 1.0),  # Bonferroni's, over the levels
        "rows": int(np.count_nonzero(np.bincount(held_out[0].task.rows))),
        "splits": len(splits),
        "fifths": [effects.contrast(each).stored(1 / FIFTHS, level) for each in np.eye(FIFTHS)],
        "gain": [effects.contrast(top / FIFTHS).stored(top.sum() / FIFTHS, level) for top in np.tri(FIFTHS)],
        "drivers": [],
    }


def _drivers(
    fit: NuisanceFit,
    task: EffectTask,
    model: Surrogate,
    ranked: Predicted,
    arm: int,
    rng: np.random.Generator,
) -> list[DriverDetails]:
    """A covariate counts by how far the predicted effects move when it is shuffled."""
    encoder, weight = fit.encoder, task.design.weight
    some = task.take(rng.choice(len(weight), _SHUFFLED_ROWS, p=weight / weight.sum()))
    usual, moved = some.predict(model), {}
    for name in encoder.covariates:
        if own := model.names & encoder.made_from(name):
            shuffled = {each: some.columns[each].take(slice(None, None, -1)) for each in own}
            changed = replace(some, columns={**some.columns, **shuffled}).predict(model)
            moved[name] = float(np.mean((changed - usual) ** 2))
    weight, total = ranked.task.design.weight, sum(moved.values())
    ends, drivers = ranked.fifths(arm)[[0, -1]] * weight, list[DriverDetails]()
    for name in sorted(moved, key=lambda name: -moved[name]):
        if moved[name] > _LEAST_DRIVER * total:
            top, bottom = _typical(
                fit.main.problem.x.columns[name][ranked.task.rows], ends, encoder.levels.get(name)
            )
            drivers.append({"covariate": name, "share": moved[name] / total, "top": top, "bottom": bottom})
    return drivers


def _typical(values: Array, ends: Array, levels: Sequence[str | None] | None) -> list[Any]:
    """Under the weights of the two end fifths: a number's mean, or the category that most sets each apart."""
    if levels is None:
        return [mean(values, weight) for weight in ends]
    top, bottom = (np.bincount(values, weight / weight.sum(), len(levels)) for weight in ends)
    return [levels[int(np.argmax(top - bottom))], levels[int(np.argmax(bottom - top))]]
