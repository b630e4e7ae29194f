"""The exact size of each arm of an experiment, before and after incomplete rows are dropped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY, Ops, Values
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.labels import number_label
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Cells, Drawn, Source
from survtmle_spark.table.totals import summands_of


@dataclass(frozen=True)
class ArmSizes:
    units: Literal["rows", "clusters"]
    before: Array  # by arm, the reference first
    after: Array


@dataclass(frozen=True)
class _ArmOfRow:
    """A `Formula`."""

    coding: Coding
    levels: Mapping[str, Sequence[str | None]] = field(default_factory=dict)

    def summands(
        self, columns: Mapping[str, Values], codes: Mapping[str, Values], ops: Ops
    ) -> dict[str, Values]:
        coded = self.coding.code(columns[self.coding.measure.name], ops)
        return {"arm": coded if self.coding.levels else ops.where(coded == 0, 0.0, 1.0)}


def arm_sizes(
    source: Source, plan: Plan, coding: Coding, counted: Cells, eligible: Cells, drawn: Drawn
) -> ArmSizes | None:
    """Clusters are counted if they were assigned whole, since the exposure may change their sizes.

    It is None where no count of what was assigned is known. The cells do not know the sums of a `frequency`,
    and a cluster that has several arms may hold smaller units that were assigned whole.
    """
    arms, formula = len(coding.levels) or 2, _ArmOfRow(coding)
    if drawn.cluster is None:
        if plan.weight and plan.weight.role == "frequency":
            return None
        return ArmSizes("rows", _rows(coding, counted, arms), _rows(coding, eligible, arms))
    crossed = plan.multiway and plan.margins
    if crossed or not _by_cluster(summands_of(drawn.frame, formula)["arm"], drawn.cluster):
        return None
    after = before = source.count_clusters(plan, formula)
    if counted.rows.sum() > eligible.rows.sum():
        before = source.count_clusters(replace(plan, required=(coding.measure.name,)), formula)
    sizes = (np.array([each.get(arm, 0) for arm in range(arms)]) for each in (before, after))
    return ArmSizes("clusters", *sizes)


def _rows(coding: Coding, cells: Cells, arms: int) -> Array:
    measure, keys = coding.measure, cells.keys[coding.measure.name]
    values = keys if measure.is_text else cells.low[measure.name].fillna(measure.reference).to_numpy()
    arm = _ArmOfRow(coding).summands({measure.name: values}, {}, NUMPY)["arm"]
    # A level of which no row is complete is no arm of the question.
    labels = keys if measure.is_text else pd.Series(values).map(number_label)
    known = (keys.notna() & (labels.isin(list(coding.levels)) if coding.levels else True)).to_numpy()
    return np.bincount(arm[known].astype(int), cells.rows[known], arms)


def _by_cluster(arm: Array, cluster: Array) -> bool:
    """Whether two rows of a cluster differ in their arm far less often than any two rows do."""
    order = np.lexsort((np.random.default_rng(0).random(len(arm)), cluster))
    differs = (np.diff(arm[order]) != 0)[np.diff(cluster[order]) == 0]
    shares = np.bincount(arm.astype(int)) / len(arm)
    return bool(not len(differs) or differs.mean() < (1 - shares @ shares) / 10)
