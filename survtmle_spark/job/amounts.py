"""An exposure that is any number: what the counts cannot tell of it, and the drawn rows settle."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError
from survtmle_spark.job.questions import DECILES, Question
from survtmle_spark.nuisance.curves import curve_for
from survtmle_spark.nuisance.exposures.continuous import Continuous
from survtmle_spark.numeric.arrays import Array, mean, quantiles
from survtmle_spark.numeric.ops import NUMPY
from survtmle_spark.sampling.reservoir import Reservoir
from survtmle_spark.settings import Settings
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.labels import number_label
from survtmle_spark.table.plan import Plan
from survtmle_spark.table.source import Drawn

_LEAST_STRATUM_ROWS = 20
_FEW_VALUES = 20
_LABEL_DIGITS = 3  # beyond those that tell the doses apart


def first_rows(reservoir: Reservoir, rows: Array, n: int) -> tuple[Drawn, Array]:
    """About n rows in proportion to the strata, and their weights. No pilot or design changes them."""
    counts = np.maximum(np.ceil(rows * (n / rows.sum())), _LEAST_STRATUM_ROWS).astype(np.int64)
    counts = np.minimum(counts, reservoir.held)
    positions, stratum = reservoir.run(np.zeros_like(counts), counts)
    return reservoir.drawn.take(positions), rows[stratum] / counts[stratum]


def settled(
    settings: Settings, plan: Plan, questions: Sequence[Question], drawn: Drawn, weight: Array, rows: float
) -> list[Question]:
    """With each amount's scale, doses and spline. The estimate will rest on about `rows` rows."""
    if plan.weight:
        own = drawn.frame[plan.weight.name].to_numpy()
        rows, weight = rows * (mean(own, weight) if settings.frequency else 1), weight * own

    def of(exposure: Continuous, coding: Coding) -> Continuous:
        a = np.asarray(coding.code(drawn.frame[exposure.name].to_numpy(), NUMPY), dtype=float)
        _check_values(coding, a)
        # The table's ends are known, and give a scale even where the drawn rows hold one value.
        a, mass = np.append(a, exposure.range), np.append(weight, [1e-9 * weight.min()] * 2)
        centre = mean(a, mass)
        exposure = replace(exposure, centre=centre, deviation=math.sqrt(mean((a - centre) ** 2, mass)))
        if len(values := np.unique(a)) <= _FEW_VALUES:
            exposure = replace(exposure, values=tuple(values))
        if not exposure.doses:
            return exposure
        doses = exposure.doses if settings.doses else _deciles(a + exposure.reference, mass)
        coded = [dose - exposure.reference for _, dose in doses]
        return replace(exposure, doses=doses, curve=curve_for(a, mass, coded, _units(drawn, a[:-2], rows)))

    return [
        replace(each, exposure=of(each.exposure, each.coding))
        if isinstance(each.exposure, Continuous)
        else each
        for each in questions
    ]


def _check_values(coding: Coding, a: Array) -> None:
    """The counts know an amount's ends, but not whether any row lies between them."""
    if not coding.share_at_reference and np.isin(a, coding.range).all():
        low, high = (number_label(end + coding.measure.reference) for end in coding.range)
        raise DataError(
            f"The exposure {coding.measure.name!r} has no rows at the reference value "
            f"{coding.reference_label}: the drawn rows have only the values {low} and {high}. Set "
            "`reference` to the one that means unexposed."
        )


def _deciles(values: Array, weight: Array) -> tuple[tuple[str, float], ...]:
    """Only the labels are rounded, so that the doses do not depend on the units."""
    doses = np.unique(quantiles(values, weight, DECILES))
    gap = np.diff(doses).min() if len(doses) > 1 else np.ptp(values)
    decimals = max(_LABEL_DIGITS - 1 - math.floor(math.log10(gap)), 0)
    return tuple((number_label(round(dose, decimals)), dose) for dose in doses.tolist())


def _units(drawn: Drawn, a: Array, rows: float) -> float:
    """The independent units behind a curve: the clusters, if each has one amount for its many rows."""
    if drawn.cluster is None:
        return rows
    fits = len(pd.DataFrame({"cluster": drawn.cluster, "a": a}).drop_duplicates())
    return fits if fits < len(a) / 2 else rows
