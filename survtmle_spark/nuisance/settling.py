"""What the counts cannot tell of a continuous exposure, and the first drawn rows settle."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from survtmle_spark.errors import DataError
from survtmle_spark.nuisance.curves import curve_for
from survtmle_spark.nuisance.exposures.continuous import Continuous
from survtmle_spark.nuisance.responses import coded_column
from survtmle_spark.numeric.arrays import Array, mean, quantiles
from survtmle_spark.table.coding import Coding
from survtmle_spark.table.labels import number_label
from survtmle_spark.table.source import Drawn

_DECILES = [tenth / 10 for tenth in range(1, 10)]
AT_DECILES = tuple(("", share) for share in _DECILES)  # It stands for the default doses until they are known.
_FEW_VALUES = 20
_LABEL_DIGITS = 3  # beyond those that tell the doses apart


def settled(exposure: Continuous, coding: Coding, drawn: Drawn, weight: Array, rows: float) -> Continuous:
    """The exposure with its scale, doses and spline. The estimate will rest on about `rows` rows."""
    a = coded_column(coding, drawn.frame)
    _check_values(coding, a)
    # The table's ends are known, and give a scale even where the drawn rows hold one value.
    a, mass = np.append(a, exposure.range), np.append(weight, [1e-9 * weight.min()] * 2)
    centre = mean(a, mass)
    exposure = replace(exposure, centre=centre, deviation=math.sqrt(mean((a - centre) ** 2, mass)))
    if len(values := np.unique(a)) <= _FEW_VALUES:
        exposure = replace(exposure, values=tuple(values))
    if not exposure.doses:
        return exposure
    doses = _deciles(a + exposure.reference, mass) if exposure.doses == AT_DECILES else exposure.doses
    coded = [dose - exposure.reference for _, dose in doses]
    return replace(exposure, doses=doses, curve=curve_for(a, mass, coded, _units(drawn, a[:-2], rows)))


def _check_values(coding: Coding, a: Array) -> None:
    """The counts know the exposure's ends, but not whether any row lies between them."""
    if not coding.share_at_reference and np.isin(a, coding.range).all():
        low, high = (number_label(end + coding.measure.reference) for end in coding.range)
        raise DataError(
            f"The exposure {coding.measure.name!r} has no rows at the reference value "
            f"{coding.reference_label}: the drawn rows have only the values {low} and {high}. Set "
            "`reference` to the one that means unexposed."
        )


def _deciles(values: Array, weight: Array) -> tuple[tuple[str, float], ...]:
    """Only the labels are rounded, so that the doses do not depend on the units."""
    doses = np.unique(quantiles(values, weight, _DECILES))
    gap = np.diff(doses).min() if len(doses) > 1 else np.ptp(values)
    decimals = max(_LABEL_DIGITS - 1 - math.floor(math.log10(gap)), 0)
    return tuple((number_label(round(dose, decimals)), dose) for dose in doses.tolist())


def _units(drawn: Drawn, a: Array, rows: float) -> float:
    """The independent units behind a curve: the clusters, if each has one exposure for its many rows."""
    if drawn.cluster is None:
        return rows
    fits = len(pd.DataFrame({"cluster": drawn.cluster, "a": a}).drop_duplicates())
    return fits if fits < len(a) / 2 else rows
