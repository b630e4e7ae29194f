"""The targeting rule, or policy: each row gets the arm with the largest predicted effect less its cost."""

from collections.abc import Mapping, Sequence

import numpy as np

from survtmle_spark.analyses.cate import Predicted
from survtmle_spark.analyses.gates import GroupEffects, averaged, group_effects
from survtmle_spark.errors import DataError, listing
from survtmle_spark.nuisance.exposures.base import Exposure
from survtmle_spark.numeric.arrays import Array
from survtmle_spark.results.details import PolicyDetails
from survtmle_spark.table.labels import level_named, word_of

Cost = float | Mapping[str, float] | None


def costs_of(exposure: Exposure, cost: Cost) -> Array:
    """What each arm costs beyond the reference."""
    reference, *others = words = [word_of(each) for each in exposure.labels]
    if not isinstance(cost, Mapping):
        return np.array([0.0, *[cost or 0.0] * len(others)])
    given = {reference: 0.0} | {level_named(level, words): each for level, each in cost.items()}
    if set(given) != set(words):
        raise DataError(
            f"`cost` is given for {listing(cost)}, but the levels of {exposure.name!r} beside the reference "
            f"are {listing(exposure.labels[1:])}. Give one for each of those, or one number for all."
        )
    return np.array([given[each] - given[reference] for each in words])


def policy_details(
    labels: Sequence[str], costs: Array, final: Predicted, held_out: Sequence[Predicted], level: float
) -> PolicyDetails:
    """The rule of the `final` predictions, with the value of the rules that were learnt on other rows."""
    weight = final.task.design.weight / final.task.design.weight.sum()
    single = int(np.argmax(final.effects @ weight - costs))
    shares = np.bincount(_best(final, costs), weight, len(costs))
    details: PolicyDetails = {
        "costs": dict(zip(labels, costs.tolist(), strict=True)),
        "shares": dict(zip(labels, shares.tolist(), strict=True)),
        "single_arm": labels[single],
    }
    if held_out:
        is_single = np.count_nonzero(shares) == 1
        values = averaged([_values(each, costs, single, is_single) for each in held_out])
        details["value"] = values.contrast(np.array([1, 0])).stored(1.0, level)
        if not is_single:
            details["advantage"] = values.contrast(np.array([1, -1])).stored(1.0, level)
    return details


def _best(predicted: Predicted, costs: Array) -> Array:
    return np.argmax(predicted.effects - costs[:, None], axis=0)


def _values(held_out: Predicted, costs: Array, single: int, is_single: bool) -> GroupEffects:
    """The effect less the cost, under the rule and under the single arm."""
    task = held_out.task
    rules = single if is_single else _best(held_out, costs), single
    scores = np.stack([task.scores(each) for each in rules], axis=1)
    for own, rule in zip(scores[0], rules, strict=True):
        own -= costs[rule]
    return group_effects(task.design, np.ones(scores.shape[1:]), scores)
