"""How many rows the first draw brings, before a pilot has said where the information is."""

import numpy as np

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.sampling.allocation import inclusion_probabilities
from survtmle_spark.sampling.budget import Budget
from survtmle_spark.sampling.design import DrawOptions
from survtmle_spark.sampling.known_h import Earlier, evaluation_h, known_h
from survtmle_spark.sampling.pilot import pilot_sizes
from survtmle_spark.sampling.reservoir import cutoffs_for
from survtmle_spark.sampling.strata import Strata

_GENEROSITY = 3.0  # the largest h that the first draw provides for
_ROOM_FOR_MISSING = 1.25
_MOST_SPARE_VALUES = 25_000_000  # rows × columns; beyond this a second draw is cheaper than a generous one


def first_cutoffs(options: DrawOptions, strata: Strata, earlier: Earlier | None, budget: Budget) -> Array:
    """Bounds on U that let through the pilot and both samples, whatever h the pilot is likely to find."""
    n, scored = options.n, budget.scored_rows(options.n)
    rows, h = strata.rows, known_h(options, strata, earlier)
    if h is not None and not options.half_width:
        wanted = _ROOM_FOR_MISSING * rows * inclusion_probabilities(h, rows, n)
    else:
        # A small stratum may get a large share of the sample, so each is also given an equal part.
        share = np.maximum(strata.mass / strata.mass.sum(), 1 / len(rows))
        wanted = 1.05 * n * np.minimum(1, _GENEROSITY * share)
        if (
            np.minimum(wanted, rows).sum() * budget.width > min(_MOST_SPARE_VALUES, options.max_cells)
            and n < rows.sum()
        ):
            wanted = np.zeros(len(rows))
        wanted = wanted + _ROOM_FOR_MISSING * pilot_sizes(rows, options.pilot_n, top_up=True)
    if scored:
        wanted = np.maximum(
            wanted, rows * inclusion_probabilities(evaluation_h(options, strata), rows, scored)
        )
    return cutoffs_for(wanted, rows)
