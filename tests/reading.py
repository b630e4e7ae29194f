"""Every row of an input, as an engine reads it."""

import os

import numpy as np

from survtmle_spark.engines.opening import opened
from survtmle_spark.engines.request import Request
from survtmle_spark.io.csv.options import CsvOptions
from survtmle_spark.table.plan import Plan, Selection

DETECT = CsvOptions()


def request(
    engine, data, columns=(), *, labels=(), quantities=(), derive=(), where=None, csv=DETECT, outputs=()
):
    data = os.fspath(data) if isinstance(data, os.PathLike) else data
    selection = Selection(tuple(dict(derive).items()), where)
    return Request(
        data, selection, engine, None, csv, tuple(columns), tuple(labels), outputs, quantities, True
    )


def rows_in(source, shown=None):
    """As tuples in the table's order, with None for a missing value."""
    plan = Plan(dict(source.schema()), seed=1, most_cells=10, keep_all=True)
    cells = source.count(plan)
    rows = source.draw(plan, cells, np.ones(len(cells.id)), tally=False).whole_rows
    rows = rows[shown] if shown else rows
    return list(rows.astype(object).where(rows.notna(), None).itertuples(index=False, name=None))


def read(engine, data, columns=(), *, shown=None, **options):
    with opened(request(engine, data, columns, **options)) as table:
        return rows_in(table.source, shown), table
