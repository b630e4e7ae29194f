"""Groups of rows that agree in some columns."""

import numpy as np
import pandas as pd

from survtmle_spark.numeric.arrays import Array


def row_groups(*columns: Array) -> Array:
    """Each row's index among the distinct combinations of values."""
    index = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes, found = pd.factorize(column)
        index = pd.factorize(index * (len(found) + 1) + codes + 1)[0]
    return index


def within(values: Array, group: Array) -> Array:
    """Each value less the mean of its group."""
    return values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]
