"""A response is what an outcome regression is fitted to: a column, or a number made from several."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survtmle_spark.numeric.arrays import Array
from survtmle_spark.numeric.ops import NUMPY, Ops, Values
from survtmle_spark.table.coding import Coding

Coded = Mapping[str, Values]  # the exposures and outcomes as numbers, by column


@dataclass(frozen=True, eq=False)
class Response:
    name: str  # It keys the fits, so estimands that name the same response share its models.
    columns: tuple[Coding, ...]  # that it is made from
    of_row: Callable[[Coded, Ops], Values]  # It is missing where the response is unknown.
    range: tuple[float, float]  # in the whole table
    binary: bool = False

    @staticmethod
    def of(column: Coding) -> Response:
        name = column.measure.name
        return Response(name, (column,), lambda coded, ops: coded[name], column.range, column.binary)


def coded_column(coding: Coding, frame: pd.DataFrame) -> Array:
    column = frame[coding.measure.name]
    return np.asarray(
        coding.code(column if coding.measure.is_text else column.to_numpy(), NUMPY), dtype=float
    )


def response_values(response: Response, frame: pd.DataFrame) -> Array:
    coded = {each.measure.name: coded_column(each, frame) for each in response.columns}
    return np.asarray(response.of_row(coded, NUMPY), dtype=float)
