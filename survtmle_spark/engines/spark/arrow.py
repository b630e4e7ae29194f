"""Arrow columns as the driver's arrays."""

import numpy as np
import pandas as pd
import pyarrow as pa

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.table.labels import categorical, label_of


def floats(column: pa.ChunkedArray) -> Array:
    return np.asarray(column.cast(pa.float64()).to_numpy(), dtype=float)


def labels(column: pa.ChunkedArray, kind: str) -> pd.Categorical:
    encoded = column.combine_chunks().dictionary_encode()
    codes = encoded.indices.fill_null(-1).to_numpy()
    return categorical(codes, (label_of(value, kind) for value in encoded.dictionary.to_pylist()))
